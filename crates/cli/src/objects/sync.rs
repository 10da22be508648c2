//! `sync`: copies what differs in size, time or permissions. A file counts only once it is whole, so a run that was cut
//! short goes on where it stopped.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use dbqs_client::{Client, ObjectInfo};
use futures_util::{TryStreamExt, stream};

use super::{
    attributes::Attributes,
    folders::Copying,
    remove::DELETES_IN_FLIGHT,
    tree::{self, Tree},
};
use crate::{
    arguments::{Place, Sync},
    exit::Exit,
    output,
};

/// By their keys after the prefix.
type Objects = BTreeMap<String, ObjectInfo>;

fn is_same(relative: &str, file: Attributes, object: &ObjectInfo) -> bool {
    relative.ends_with('/') || file.match_object(Attributes::of_object(object))
}

/// Those of `paths` that `source` has nothing at. A folder is there if anything in it is.
fn extra<'a, T>(
    paths: impl Iterator<Item = &'a String>,
    source: &BTreeMap<String, T>,
) -> Vec<String> {
    let is_there = |path: &String| {
        let next = source.range(path.clone()..).next();
        next.is_some_and(|(next, _)| {
            next == path || (path.ends_with('/') && next.starts_with(path))
        })
    };
    paths.filter(|path| !is_there(path)).cloned().collect()
}

/// Says what a run will do, or with `dry_run` would. Returns whether it is to be done.
fn announce<'a>(
    copies: impl Iterator<Item = &'a String>,
    deletes: &[String],
    dry_run: bool,
) -> Result<bool> {
    if dry_run {
        let mut lines =
            copies.map(|it| ("copy  ", it)).chain(deletes.iter().map(|it| ("delete", it)));
        lines.try_for_each(|(verb, path)| {
            output::line(format!("{verb} {}", output::printable(path)))
        })?;
    }
    Ok(!dry_run)
}

async fn up(copying: &Copying<'_>, objects: Objects, options: &Sync) -> Result<(usize, usize)> {
    let mut tree = Tree::read(copying.folder, options.follow_links)?;
    let deletes = if options.delete { extra(objects.keys(), &tree.entries) } else { Vec::new() };
    // As a disk that is not mounted would be.
    ensure!(
        deletes.is_empty() || !tree.entries.is_empty(),
        "{} is empty, so this would delete every key; if that is meant, use `dbqs rm -r`",
        copying.folder.display()
    );
    let deletes = Some(deletes).filter(|_| tree.problems.is_empty()).unwrap_or_default();
    if options.delete && !tree.problems.is_empty() {
        output::warn("nothing is deleted, since not all of the folder can be read");
    }
    tree.entries.retain(|relative, file| {
        objects.get(relative).is_none_or(|it| !is_same(relative, *file, it))
    });
    let counts = (tree.entries.len(), deletes.len());
    if announce(tree.entries.keys(), &deletes, options.dry_run)? {
        copying.put_all(tree).await?;
        let delete = async |relative: String| {
            copying.bucket.delete(&format!("{}{relative}", copying.prefix)).await
        };
        stream::iter(deletes.into_iter().map(Ok))
            .try_for_each_concurrent(DELETES_IN_FLIGHT, &delete)
            .await?;
    }
    Ok(counts)
}

async fn down(
    copying: &Copying<'_>,
    mut objects: Objects,
    options: &Sync,
) -> Result<(usize, usize)> {
    ensure!(!objects.is_empty(), copying.not_found());
    let mut tree =
        if copying.folder.exists() { Tree::read(copying.folder, false)? } else { Tree::default() };
    let deletes = if options.delete { extra(tree.entries.keys(), &objects) } else { Vec::new() };
    deletes.iter().for_each(|relative| _ = tree.entries.remove(relative));
    objects.retain(|relative, object| match tree.entries.get(relative) {
        Some(file) => !is_same(relative, *file, object),
        None => {
            !relative.ends_with('/') || !extra([relative].into_iter(), &tree.entries).is_empty()
        }
    });
    let counts = (objects.len(), deletes.len());
    if announce(objects.keys(), &deletes, options.dry_run)? {
        // First, since a file may be where a folder is to be.
        deletes
            .iter()
            .try_for_each(|relative| copying.note(tree::delete(copying.folder, relative)))?;
        copying.get_all(stream::iter(objects.into_values().map(Ok))).await?;
    }
    Ok(counts)
}

pub async fn run(client: &Client, options: Sync) -> Result<()> {
    let (folder, remote, is_up) = match (&options.from, &options.to) {
        (Place::Folder(folder), Place::Keys(remote)) => (folder, remote, true),
        (Place::Keys(remote), Place::Folder(folder)) => (folder, remote, false),
        _ => {
            return Err(
                Exit::Usage("give one folder, and one dbqs://BUCKET[/PREFIX]".into()).into()
            );
        }
    };
    let (bucket, prefix) = (client.bucket(&remote.bucket)?, remote.folder());
    let copying = Copying::new(&bucket, &prefix, folder)?;
    let relative =
        |info: ObjectInfo| (info.key.strip_prefix(&prefix).unwrap_or_default().to_owned(), info);
    let mut objects: Objects = bucket.list(&prefix).map_ok(relative).try_collect().await?;
    objects.remove("");
    let (copied, deleted) = if is_up {
        up(&copying, objects, &options).await?
    } else {
        down(&copying, objects, &options).await?
    };
    copying.finish()?;
    let verbs = if options.dry_run { ["to copy", "to delete"] } else { ["copied", "deleted"] };
    eprintln!("{copied} {}, {deleted} {}.", verbs[0], verbs[1]);
    Ok(())
}
