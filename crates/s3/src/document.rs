//! The XML documents in requests.
//!
//! A handler takes the elements that it knows out of the tree, and then calls [`Element::finish`],
//! which refuses whatever is left. s3s's reader would skip unknown elements and CDATA.

use std::fmt::Display;

use quick_xml::events::{BytesStart, Event};
use s3s::{S3Error, S3Result, s3_error};

const MAX_DEPTH: usize = 8;
/// Ten thousand parts, each with all its fields.
const MAX_ELEMENTS: usize = 100_000;

#[derive(Clone, Default)]
pub struct Element {
    name: String,
    text: String,
    children: Vec<Element>,
}

pub fn malformed(cause: impl Display) -> S3Error {
    s3_error!(MalformedXML, "The XML is not valid: {cause}.")
}

fn utf8(bytes: &[u8]) -> S3Result<&str> {
    std::str::from_utf8(bytes).map_err(|_| malformed("it is not UTF-8"))
}

/// The character that `&NAME;` stands for. Control characters are allowed, since keys may hold
/// them and listings write them so.
fn resolve(name: &str) -> Option<char> {
    match (name, name.strip_prefix("#x"), name.strip_prefix('#')) {
        (_, Some(hex), _) => char::from_u32(u32::from_str_radix(hex, 16).ok()?),
        (_, _, Some(decimal)) => char::from_u32(decimal.parse().ok()?),
        ("lt", ..) => Some('<'),
        ("gt", ..) => Some('>'),
        ("amp", ..) => Some('&'),
        ("apos", ..) => Some('\''),
        ("quot", ..) => Some('"'),
        _ => None,
    }
}

impl Element {
    /// Reads a document whose root element must be named `root`. Line breaks stay as they were
    /// sent, against XML's rule: to make a line feed of a carriage return would name another key.
    pub fn parse(bytes: &[u8], root: &str) -> S3Result<Self> {
        let mut reader = quick_xml::Reader::from_str(utf8(bytes)?);
        reader.config_mut().expand_empty_elements = true;
        let (mut current, mut parents, mut count) = (Self::default(), Vec::new(), 0);
        loop {
            match reader.read_event().map_err(malformed)? {
                Event::Start(_) if parents.len() == MAX_DEPTH || count == MAX_ELEMENTS => {
                    return Err(malformed("it has too many elements"));
                }
                Event::Start(start) => {
                    count += 1;
                    parents.push(std::mem::replace(&mut current, Self::begin(&start)?));
                }
                Event::End(_) | Event::Empty(_) => {
                    let parent = parents.pop().ok_or_else(|| malformed("a tag closes nothing"))?;
                    let child = std::mem::replace(&mut current, parent);
                    current.children.push(child);
                }
                Event::Text(text) => current.text.push_str(utf8(&text)?),
                Event::CData(text) => current.text.push_str(utf8(&text)?),
                Event::GeneralRef(name) => {
                    let known = resolve(utf8(&name)?);
                    current.text.push(known.ok_or_else(|| malformed("an entity is unknown"))?);
                }
                Event::Decl(declaration) => {
                    let encoding = declaration.encoding().transpose().map_err(malformed)?;
                    let is_other = encoding.is_some_and(|it| !it.eq_ignore_ascii_case(b"utf-8"));
                    if is_other && !bytes.is_ascii() {
                        return Err(malformed("it is not UTF-8"));
                    }
                }
                Event::Comment(_) | Event::PI(_) => {}
                Event::DocType(_) => return Err(malformed("it has a DOCTYPE")),
                Event::Eof if parents.is_empty() => break,
                Event::Eof => return Err(malformed("it ends too early")),
            }
        }
        let found = current.take(root)?.ok_or_else(|| malformed(format!("expected <{root}>")))?;
        current.finish().map(|()| found)
    }

    fn begin(start: &BytesStart) -> S3Result<Self> {
        let name = utf8(start.name().into_inner())?;
        for attribute in start.attributes() {
            // A grantee's type follows from its children.
            if attribute.map_err(malformed)?.key.as_namespace_binding().is_none()
                && name != "Grantee"
            {
                return Err(malformed(format!("<{name}> takes no attributes")));
            }
        }
        Ok(Self { name: name.into(), ..Self::default() })
    }

    /// Takes out all children of this name.
    pub fn take_all(&mut self, name: &str) -> Vec<Self> {
        self.children.extract_if(.., |child| child.name == name).collect()
    }

    /// Takes out a child that may occur once.
    pub fn take(&mut self, name: &str) -> S3Result<Option<Self>> {
        let mut found = self.take_all(name);
        match found.len() {
            0 | 1 => Ok(found.pop()),
            _ => Err(malformed(format!("<{name}> is given twice"))),
        }
    }

    /// Takes out a child that may occur once, and holds only text.
    pub fn take_text(&mut self, name: &str) -> S3Result<Option<String>> {
        let Some(mut child) = self.take(name)? else { return Ok(None) };
        let text = std::mem::take(&mut child.text);
        child.finish().map(|()| Some(text))
    }

    /// As [`Self::take_text`], for a child that must be there.
    pub fn require_text(&mut self, name: &str) -> S3Result<String> {
        self.take_text(name)?.ok_or_else(|| malformed(format!("<{}> needs <{name}>", self.name)))
    }

    /// Fails if there is a child that S3 defines and the gateway cannot honour.
    pub fn refuse(&self, names: &[&str]) -> S3Result<()> {
        match self.children.iter().find(|child| names.contains(&child.name.as_str())) {
            Some(Self { name, .. }) => {
                Err(s3_error!(NotImplemented, "<{name}> in <{}> is not supported.", self.name))
            }
            None => Ok(()),
        }
    }

    /// Fails if anything has not been taken out.
    pub fn finish(self) -> S3Result<()> {
        match self.children.first() {
            Some(child) => Err(malformed(format!("<{}> is not expected there", child.name))),
            None if self.text.trim_ascii().is_empty() => Ok(()),
            None => Err(malformed("there is text between its elements")),
        }
    }
}

impl Element {
    /// Takes the texts of all children with this name.
    pub fn take_texts(&mut self, name: &str) -> S3Result<Vec<String>> {
        let text = |mut child: Self| {
            let text = std::mem::take(&mut child.text);
            child.finish().map(|()| text)
        };
        self.take_all(name).into_iter().map(text).collect()
    }

    /// Takes a child whose text is a number, or `true` or `false`.
    pub fn take_value<T: std::str::FromStr>(&mut self, name: &str) -> S3Result<Option<T>> {
        let parse = |text: String| {
            text.trim().parse().map_err(|_| malformed(format!("<{name}> cannot be {text:?}")))
        };
        self.take_text(name)?.map(parse).transpose()
    }

    /// Takes a child that must be there.
    pub fn require(&mut self, name: &str) -> S3Result<Self> {
        self.take(name)?.ok_or_else(|| malformed(format!("<{}> needs <{name}>", self.name)))
    }

    /// Begins an element for an answer.
    pub fn new(name: &str) -> Self {
        Self { name: name.into(), ..Self::default() }
    }

    pub fn with(mut self, children: impl IntoIterator<Item = Self>) -> Self {
        self.children.extend(children);
        self
    }

    /// Adds a child that holds only this text.
    pub fn with_text(self, name: &str, text: impl Display) -> Self {
        self.with([Self { text: text.to_string(), ..Self::new(name) }])
    }

    /// The same, if there is a text.
    pub fn with_any(self, name: &str, text: Option<impl Display>) -> Self {
        text.into_iter().fold(self, |element, text| element.with_text(name, text))
    }

    /// Writes it as the root of a document.
    pub fn to_xml(&self) -> String {
        self.render(r#" xmlns="http://s3.amazonaws.com/doc/2006-03-01/""#)
    }

    /// Writes it with these attributes.
    pub fn render(&self, attributes: &str) -> String {
        let inner: String = match self.children.is_empty() {
            true => quick_xml::escape::escape(&self.text).into(),
            false => self.children.iter().map(|child| child.render(&child.attributes())).collect(),
        };
        format!("<{0}{attributes}>{inner}</{0}>", self.name)
    }

    fn attributes(&self) -> String {
        let kind =
            if self.children.iter().any(|it| it.name == "URI") { "Group" } else { "CanonicalUser" };
        match self.name.as_str() {
            "Grantee" => format!(
                r#" xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:type="{kind}""#
            ),
            _ => String::new(),
        }
    }
}
