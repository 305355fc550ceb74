//! Reading single values, with errors that say what to write.

use std::net::IpAddr;
use std::path::PathBuf;

use ipnet::IpNet;

use crate::units::{BitRate, Bytes, Nanos, Ratio};

/// A type that a setting can be read as. The error gives the cause and then the cure.
pub trait FromText: Sized {
    fn from_text(text: &str) -> Result<Self, String>;
}

macro_rules! by_from_str {
    ($($type:ty),*) => {$(
        impl FromText for $type {
            fn from_text(text: &str) -> Result<Self, String> {
                text.parse()
            }
        }
    )*};
}
by_from_str!(Nanos, BitRate, Bytes, Ratio);

macro_rules! whole_numbers {
    ($($type:ty),*) => {$(
        impl FromText for $type {
            fn from_text(text: &str) -> Result<Self, String> {
                whole_number(text)?.try_into().map_err(|_| {
                    format!("{text} is too large; write at most {}", <$type>::MAX)
                })
            }
        }
    )*};
}
whole_numbers!(u8, u16, u32, u64, usize);

impl FromText for i32 {
    fn from_text(text: &str) -> Result<Self, String> {
        let (sign, digits) = text.strip_prefix(MINUS).map_or((1, text), |digits| (-1, digits));
        let size = whole_number(digits)
            .map_err(|_| format!("`{text}` is not a whole number; write one such as 24 or -4"))?;
        Self::try_from(size)
            .map(|size| sign * size)
            .map_err(|_| format!("{text} is too far from 0; write a smaller number"))
    }
}

/// As typed, and as typeset.
const MINUS: [char; 2] = ['-', '\u{2212}'];

fn whole_number(text: &str) -> Result<u128, String> {
    if text.strip_prefix(MINUS).is_some_and(|digits| digits.parse::<u128>().is_ok()) {
        return Err(format!("{text} is negative, which this cannot be; write 0 or more"));
    }
    let digits = text.replace('_', "").to_lowercase();
    let number = match digits.split_at_checked(2) {
        Some(("0x", hex)) => u128::from_str_radix(hex, 16),
        Some(("0b", binary)) => u128::from_str_radix(binary, 2),
        _ => digits.parse(),
    };
    number.map_err(|_| format!("`{text}` is not a whole number; write digits only, such as 256"))
}

impl FromText for bool {
    fn from_text(text: &str) -> Result<Self, String> {
        match text.to_lowercase().as_str() {
            "true" | "yes" | "on" => Ok(true),
            "false" | "no" | "off" => Ok(false),
            _ => Err(format!("`{text}` is not a switch; write true or false")),
        }
    }
}

impl FromText for String {
    fn from_text(text: &str) -> Result<Self, String> {
        if text.is_empty() {
            Err("the text is empty; write some, or remove the key".to_owned())
        } else if text.contains(char::REPLACEMENT_CHARACTER) {
            Err(format!("`{text}` is in a legacy code page; save the file as UTF-8"))
        } else if text.contains(char::is_control) {
            Err(format!("{text:?} holds a control character; remove it"))
        } else {
            Ok(text.to_owned())
        }
    }
}

impl FromText for PathBuf {
    fn from_text(text: &str) -> Result<Self, String> {
        String::from_text(text).map(Self::from)
    }
}

impl FromText for IpAddr {
    fn from_text(text: &str) -> Result<Self, String> {
        text.parse().map_err(|_| {
            format!("`{text}` is not an IP address; write one such as 192.0.2.1 or 2001:db8::1")
        })
    }
}

impl FromText for IpNet {
    fn from_text(text: &str) -> Result<Self, String> {
        text.parse().map_err(|_| {
            format!(
                "`{text}` is not an address with a prefix length; \
                 write one such as 192.0.2.0/24 or 2001:db8::/64"
            )
        })
    }
}
