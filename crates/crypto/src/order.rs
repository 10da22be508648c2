//! A fast ordering for hashes and keys, which are compared in every lookup in a map.

/// Implements `Ord` for a wrapper of a byte array, comparing 16 bytes at a time. The order is the
/// same as the derived one, which is slower because it calls `memcmp` at every step of every
/// lookup.
#[macro_export]
macro_rules! order_by_bytes {
    ($wrapper:ty) => {
        impl Ord for $wrapper {
            #[inline]
            fn cmp(&self, other: &Self) -> std::cmp::Ordering {
                let [ours, theirs] = [self, other].map(|it| it.0.as_chunks().0.iter().copied());
                ours.map(u128::from_be_bytes).cmp(theirs.map(u128::from_be_bytes))
            }
        }

        impl PartialOrd for $wrapper {
            #[inline]
            fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
                Some(self.cmp(other))
            }
        }
    };
}
