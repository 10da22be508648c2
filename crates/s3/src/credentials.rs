//! The keys that S3 clients sign with.

use std::path::{Path, PathBuf};

use dbqs_files::FileError;
use rand::Rng as _;

const ACCESS_KEY: &str = "aws_access_key_id";
const SECRET_KEY: &str = "aws_secret_access_key";
const PROFILE: &str = "dbqs_profile";

pub struct Credentials {
    pub access_key: String,
    pub secret_key: String,
    /// The profile whose key acts for these, unless that is the gateway's own.
    pub profile: Option<PathBuf>,
}

impl Credentials {
    pub fn generate() -> Self {
        Self {
            access_key: format!(
                "DBQS{}",
                hex::encode_upper(dbqs_crypto::system_rng().r#gen::<[u8; 8]>())
            ),
            secret_key: hex::encode(dbqs_crypto::system_rng().r#gen::<[u8; 20]>()),
            profile: None,
        }
    }

    /// As the AWS tools keep them.
    pub fn render(&self) -> String {
        format!(
            "[default]\n{ACCESS_KEY} = {}\n{SECRET_KEY} = {}\n",
            self.access_key, self.secret_key
        )
    }

    /// One pair for each section of the file. A profile's path is relative to the file. Errors never quote a value.
    pub fn read(path: &Path) -> Result<Vec<Self>, FileError> {
        let text = dbqs_files::read_text(path)?;
        let at = |line, cause: &str| FileError { line: Some(line), ..FileError::new(path, cause) };
        let mut sections = vec![(1, None, None, None)];
        for (line, number) in text.lines().map(str::trim).zip(1..) {
            if line.starts_with('[') {
                sections.push((number, None, None, None));
            }
            let Some(section) = sections.last_mut() else { continue };
            if line.is_empty() || line.starts_with(['#', ';', '[']) {
                continue;
            }
            let (name, value) =
                line.split_once('=').ok_or_else(|| at(number, "expected `name = value`"))?;
            let slot = match name.trim().to_lowercase().as_str() {
                ACCESS_KEY => &mut section.1,
                SECRET_KEY => &mut section.2,
                PROFILE => &mut section.3,
                other => {
                    return Err(at(
                        number,
                        &dbqs_files::unknown_key(other, [ACCESS_KEY, SECRET_KEY, PROFILE]),
                    ));
                }
            };
            let value = value.trim().trim_matches('"');
            if name.trim().eq_ignore_ascii_case(PROFILE) {
                if value.is_empty() {
                    return Err(at(number, "give the path of a profile, or leave the line out"));
                }
            } else if value.is_empty() || !value.bytes().all(|byte| byte.is_ascii_graphic()) {
                return Err(at(number, "a key is one word of printable ASCII"));
            }
            if slot.replace(value.to_owned()).is_some() {
                return Err(at(number, "this key is given twice; begin a new [section]"));
            }
        }
        let mut pairs = Vec::<Self>::new();
        for section in sections {
            match section {
                (_, None, None, None) => {}
                (line, Some(key), ..) if pairs.iter().any(|it| it.access_key == key) => {
                    return Err(at(line, "an earlier section has the same access key"));
                }
                (_, Some(access_key), Some(secret_key), profile) => {
                    let beside = |it: String| {
                        path.with_file_name("").join(dbqs_files::expand_home(Path::new(&it)))
                    };
                    pairs.push(Self { access_key, secret_key, profile: profile.map(beside) })
                }
                (line, ..) => {
                    return Err(at(line, &format!("give both {ACCESS_KEY} and {SECRET_KEY}")));
                }
            }
        }
        if pairs.is_empty() {
            return Err(FileError::new(path, format!("holds no {ACCESS_KEY}")));
        }
        dbqs_files::warn_if_shared(path);
        Ok(pairs)
    }
}
