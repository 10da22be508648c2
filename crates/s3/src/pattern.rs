//! The wildcards of policies: `*` for any text, and `?` for one character.

/// It takes at most as many steps as the two lengths multiplied.
pub fn matches(pattern: &str, text: &str) -> bool {
    let (mut wanted, mut rest) = (pattern.chars(), text.chars());
    // Where to go on if the last star must take one more character.
    let mut star = None;
    loop {
        let mut after = rest.clone();
        match (wanted.next(), after.next()) {
            (Some('*'), _) => star = Some((wanted.clone(), rest.clone())),
            (None, None) => return true,
            (Some(expected), Some(found)) if expected == '?' || expected == found => rest = after,
            _ => {
                let Some((after_star, taken)) = &mut star else { return false };
                if taken.next().is_none() {
                    return false;
                }
                (wanted, rest) = (after_star.clone(), taken.clone());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn a_pattern_must_cover_the_whole_text() {
        for (pattern, text) in
            [("*", ""), ("a/*", "a/b/c"), ("*.é?", "x.y.éz"), ("a*b*c", "abbcbc")]
        {
            assert!(matches(pattern, text), "{pattern} {text}");
        }
        for (pattern, text) in
            [("", "a"), ("a/*", "ab/c"), ("*.tar", "x.tar.gz"), ("a?", "a"), ("a*b", "abc")]
        {
            assert!(!matches(pattern, text), "{pattern} {text}");
        }
    }
}
