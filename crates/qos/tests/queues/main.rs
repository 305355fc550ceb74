//! Whole ports, built from configurations and driven in virtual time.

mod aqm;
mod tree;
