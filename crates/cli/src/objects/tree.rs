//! A folder on the local disk, as keys see it.
//!
//! Invariant: nothing outside the folder is read or written. Keys come from whoever wrote them, so none may lead out of
//! it, by its name or by a link.

use std::{
    collections::BTreeMap,
    ffi::OsStr,
    fs::{self, Permissions},
    os::unix::{ffi::OsStrExt, fs::PermissionsExt},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, UTIME_OMIT};

use super::attributes::Attributes;

/// The files, links and empty folders under a folder, by their paths within it. A folder's ends with a slash.
#[derive(Default)]
pub struct Tree {
    pub entries: BTreeMap<String, Attributes>,
    /// Why some are left out.
    pub problems: Vec<anyhow::Error>,
}

fn unreadable(path: &Path) -> String {
    format!("cannot read {}", path.display())
}

impl Tree {
    /// With `follows_links`, a link to a file counts as that file.
    pub fn read(root: &Path, follows_links: bool) -> Result<Self> {
        let mut tree = Self::default();
        tree.add_folder(root, "", follows_links).map(|_| tree)
    }

    /// Returns whether the folder is empty.
    fn add_folder(&mut self, folder: &Path, prefix: &str, follows_links: bool) -> Result<bool> {
        let mut is_empty = true;
        for entry in folder.read_dir().with_context(|| unreadable(folder))? {
            let path = entry.with_context(|| unreadable(folder))?.path();
            let added = self.add(&path, prefix, follows_links);
            self.problems.extend(added.err());
            is_empty = false;
        }
        Ok(is_empty)
    }

    fn add(&mut self, path: &Path, prefix: &str, follows_links: bool) -> Result<()> {
        let name = path.file_name().and_then(OsStr::to_str);
        let mut name = format!(
            "{prefix}{}",
            name.with_context(|| format!("the name {} is not UTF-8", path.display()))?
        );
        let mut found = path.symlink_metadata().with_context(|| unreadable(path))?;
        if found.is_dir() {
            name.push('/');
            if !self.add_folder(path, &name, follows_links)? {
                return Ok(());
            }
        } else if found.is_symlink() {
            found =
                path.metadata().ok().filter(|it| follows_links && it.is_file()).unwrap_or(found);
        } else {
            ensure!(found.is_file(), "{} is not a plain file", path.display());
        }
        self.entries.insert(name, Attributes::of_file(&found));
        Ok(())
    }
}

/// Makes the folders on the way to a key's place, and gives that. For a key that ends with a slash it is the last of them.
pub fn place(root: &Path, relative: &str) -> Result<PathBuf> {
    let (mut path, mut names) = (root.to_path_buf(), relative.split('/').collect::<Vec<_>>());
    let file = names.pop().filter(|name| !name.is_empty());
    if names.iter().chain(&file).any(|name| ["", ".", ".."].contains(name) || name.contains('\0')) {
        bail!("its key is not a path within the folder");
    }
    fs::create_dir_all(root)?;
    for name in names {
        path.push(name);
        let made = fs::create_dir(&path);
        // Nothing that is written later can take the place of a folder, so it stays one.
        if !path.symlink_metadata().is_ok_and(|it| it.is_dir()) {
            made.with_context(|| format!("cannot make the folder {}", path.display()))?;
            bail!("{} is not a folder", path.display());
        }
    }
    path.extend(file);
    Ok(path)
}

/// Sets the time of what is at `path`, which may be a link.
pub fn set_time(path: &Path, attributes: Attributes) -> std::io::Result<()> {
    let time = attributes.modified.duration_since(std::time::UNIX_EPOCH).unwrap_or_default();
    let last_modification =
        Timespec { tv_sec: time.as_secs() as i64, tv_nsec: time.subsec_nanos().into() };
    let times =
        Timestamps { last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT }, last_modification };
    Ok(rustix::fs::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW)?)
}

/// Gives a folder that `place` has made its attributes. Its owner keeps all rights, as more may be written there.
pub fn finish_folder(path: &Path, attributes: Attributes) -> Result<()> {
    let set_mode = |mode| fs::set_permissions(path, Permissions::from_mode(mode | 0o700));
    let set =
        attributes.permissions().map_or(Ok(()), set_mode).and_then(|()| set_time(path, attributes));
    set.with_context(|| format!("cannot change {}", path.display()))
}

/// Puts a link in the place of any file or link at `path`.
pub fn write_link(path: &Path, target: &[u8], attributes: Attributes) -> Result<()> {
    let write = || {
        let link = |staged: &Path| std::os::unix::fs::symlink(OsStr::from_bytes(target), staged);
        let staged = tempfile::Builder::new()
            .prefix(".dbqs-")
            .make_in(path.parent().unwrap_or(Path::new(".")), link)?;
        set_time(staged.path(), attributes)?;
        staged.persist(path).map_err(|it| it.error)
    };
    write().with_context(|| format!("cannot make the link {}", path.display()))
}

/// Deletes one of a tree's entries, and the folders above it that this leaves empty.
pub fn delete(root: &Path, relative: &str) -> Result<()> {
    let path = root.join(relative);
    let deleted =
        if relative.ends_with('/') { fs::remove_dir(&path) } else { fs::remove_file(&path) };
    deleted.with_context(|| format!("cannot delete {}", path.display()))?;
    let above = Path::new(relative).ancestors().skip(1).filter(|it| !it.as_os_str().is_empty());
    for folder in above {
        if fs::remove_dir(root.join(folder)).is_err() {
            break;
        }
    }
    Ok(())
}
