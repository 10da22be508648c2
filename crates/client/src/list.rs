//! Listings, as streams that fetch a page at a time.

use dbqs_dht::{
    client::{Item, jobs::ListPage},
    protocol::listing::{self, Listing, MAX_HEADERS},
};
use futures_util::{
    Stream, StreamExt, TryStreamExt,
    future::try_join,
    stream::{self, BoxStream},
};

use crate::{
    Bucket, Client, Error, ObjectInfo, Result, namespace::check_bucket_name, profile::Secrets,
};

/// What to list. The default is every key.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct ListOptions {
    pub(crate) prefix: String,
    pub(crate) delimiter: Option<String>,
    pub(crate) start_after: Option<String>,
    pub(crate) after_version: Option<crate::Version>,
    expected: Option<usize>,
}

/// One line of a listing.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum ListEntry {
    /// A key with a value.
    Object(ObjectInfo),
    /// One or more keys begin so. It ends with the delimiter.
    Prefix(String),
}

impl ListOptions {
    /// Only keys that begin so.
    pub fn prefix(self, prefix: impl Into<String>) -> Self {
        Self { prefix: prefix.into(), ..self }
    }

    /// Rolls up the keys that have this after the prefix, as a folder does.
    pub fn delimiter(self, delimiter: impl Into<String>) -> Self {
        Self { delimiter: Some(delimiter.into()), ..self }
    }

    /// Only entries that sort after this.
    pub fn start_after(self, key: impl Into<String>) -> Self {
        Self { start_after: Some(key.into()), ..self }
    }

    /// In a listing of versions: only what follows this version of this key.
    pub fn start_after_version(self, key: impl Into<String>, version: crate::Version) -> Self {
        Self { after_version: Some(version), ..self.start_after(key) }
    }

    /// How many entries are likely to be taken. It saves work, and limits nothing.
    pub fn expecting(self, count: usize) -> Self {
        Self { expected: Some(count), ..self }
    }
}

pub(crate) fn items(client: Client, first: Listing) -> BoxStream<'static, Result<Item>> {
    let pages = stream::try_unfold((client, Some(first)), |(client, listing)| async move {
        let Some(listing) = listing else { return Ok(None) };
        if !listing.is_within_limits() {
            return Err(Error::InvalidArgument(
                "a prefix, delimiter or start is longer than any key".into(),
            ));
        }
        let page = client.run_job(ListPage::new(listing.clone())).await?;
        // A short page that was not enough may have met a long run of deleted keys.
        let next = listing
            .after(&page)
            .map(|next| Listing { limit: (next.limit * 4).min(MAX_HEADERS), ..next });
        let items = stream::iter(page.items.into_iter().map(Ok::<_, Error>));
        Ok::<_, Error>(Some((items, (client, next))))
    });
    pages.try_flatten().boxed()
}

impl Bucket {
    /// The listing of the records that the options ask for.
    pub(crate) fn listing(&self, options: ListOptions) -> Listing {
        let root = format!("{}/", self.namespace.bucket);
        let mut listing = Listing {
            account: self.namespace.owner,
            prefix: format!("{root}{}", options.prefix),
            delimiter: options.delimiter,
            exhaustive: false,
            start: Vec::new(),
            limit: options
                .expected
                .map_or(MAX_HEADERS, |count| count.clamp(1, MAX_HEADERS as usize) as u32),
        };
        if let Some(path) = options.start_after.map(|key| format!("{root}{key}")) {
            listing.start =
                listing.roll_up(&path).map_or_else(|| listing::after(&path), listing::after_all);
        }
        listing
    }

    /// The objects whose keys begin with `prefix`, in byte order.
    ///
    /// A listing shows every write that completed before it began. It is not a snapshot.
    pub fn list(
        &self,
        prefix: &str,
    ) -> impl Stream<Item = Result<ObjectInfo>> + Send + Unpin + use<> {
        self.list_with(ListOptions::default().prefix(prefix)).try_filter_map(|entry| {
            std::future::ready(Ok(if let ListEntry::Object(info) = entry {
                Some(info)
            } else {
                None
            }))
        })
    }

    /// Like [`Bucket::list`], with a delimiter or a starting point.
    pub fn list_with(
        &self,
        options: ListOptions,
    ) -> impl Stream<Item = Result<ListEntry>> + Send + Unpin + use<> {
        let (namespace, root) = (self.namespace.clone(), format!("{}/", self.namespace.bucket));
        items(self.client.clone(), self.listing(options)).map(move |item| match item? {
            Item::Record(header) => namespace.describe_listed(&header).map(ListEntry::Object),
            Item::Prefix(path) => {
                Ok(ListEntry::Prefix(path.strip_prefix(&root).unwrap_or_default().into()))
            }
            Item::Disputed(_) => Err(Error::Closed),
        })
    }
}

impl Client {
    /// The names of the buckets in the key's scope that hold an object or a kept version, and of the imported ones, in byte order.
    pub async fn buckets(&self) -> Result<Vec<String>> {
        let mut names = self.shared.shares.names();
        if let Secrets::Buckets(scope) = &self.shared.profile.secrets {
            for name in scope.keys() {
                let options = ListOptions::default().expecting(1);
                let first = self.bucket(name)?.list_versions_with(options).try_next().await?;
                names.extend(first.map(|_| name.clone()));
            }
        } else {
            let (live, kept) =
                try_join(self.all_buckets(), self.buckets_under(listing::ENTRIES)).await?;
            names.extend(live.into_iter().chain(kept).filter(|it| check_bucket_name(it).is_ok()));
        }
        names.sort();
        names.dedup();
        Ok(names)
    }

    /// The names of the account's buckets that hold an object, the hidden ones included.
    pub(crate) async fn all_buckets(&self) -> Result<Vec<String>> {
        self.buckets_under("").await
    }

    async fn buckets_under(&self, root: &str) -> Result<Vec<String>> {
        let listing = Listing {
            account: self.shared.profile.account,
            prefix: root.into(),
            delimiter: Some("/".into()),
            start: Vec::new(),
            limit: MAX_HEADERS,
            exhaustive: false,
        };
        let name = async |item| {
            Ok(if let Item::Prefix(path) = item {
                Some(path.trim_matches('/').into())
            } else {
                None
            })
        };
        items(self.clone(), listing).try_filter_map(name).try_collect().await
    }
}
