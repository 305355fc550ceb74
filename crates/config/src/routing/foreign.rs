//! Other programs' route dumps, which are recognised only to say what to do with them.

/// What a line that could not be read comes from, and how to get a route file from there.
pub fn recognise(line: &str) -> Option<String> {
    let line = line.trim();
    let starts = |starts: &[&str]| starts.iter().any(|start| line.starts_with(start));
    let has = |parts: &[&str]| parts.iter().any(|part| line.contains(part));
    // FRR's and Cisco's `[distance/metric]`.
    let has_distance = line.split_whitespace().any(|word| {
        let inside = word.strip_prefix('[').and_then(|word| word.strip_suffix(']'));
        inside
            .and_then(|inside| inside.split_once('/'))
            .is_some_and(|(n, _)| n.parse::<u8>().is_ok())
    });
    let from_kernel = |source| {
        format!("this looks like {source}; save the output of `ip route` on that machine instead")
    };
    Some(if line.contains(|c: char| c.is_control() && !c.is_whitespace()) {
        "this is not text; unpack it if it is compressed, and convert an MRT dump with `bgpdump -m`"
            .to_owned()
    } else if starts(&["TABLE_DUMP", "BGP4MP"]) {
        "this looks like `bgpdump -m`, whose next hops are another router's; convert it with \
         `awk -F'|' '!seen[$6]++ {print $6, \"via\", \"GATEWAY\"}'`, for each IP version"
            .to_owned()
    } else if starts(&["Codes:", "IPv4 unicast", "IPv6 unicast", "VRF "])
        || has(&["is directly connected"])
        || has_distance
    {
        from_kernel("FRR's `show ip route`")
    } else if starts(&["BIRD ", "Table "]) || has(&[" ["]) && has(&["] * (", "] (", "] ! ("]) {
        from_kernel("BIRD's `show route`")
    } else if starts(&["Kernel IP"]) || starts(&["Destination"]) && has(&["Genmask", "Next Hop"]) {
        from_kernel("`route -n` or `netstat -r`")
    } else if starts(&["ip route ", "ip -6 route ", "ipv6 route ", "route add "]) {
        "this is a command; remove the words before the prefix".to_owned()
    } else {
        return None;
    })
}
