//! The operations that the gateway has, with every parameter and header that each one honours.
//! The guard refuses all others, so to support one, list it here and read it in the handler.

use futures_util::future::BoxFuture;
use s3s::{S3Result, s3_error};

use crate::reply::Reply;
use crate::request::{Request, Target};
use crate::{Gateway, buckets, copy, listing, multipart, read, tags, write};

/// In the lists below, names have blanks between them. One that ends with a dash is a prefix.
pub struct Operation {
    pub name: &'static str,
    method: &'static str,
    target: Target,
    /// The parameters that tell it from others with the same method and target.
    pub selectors: &'static str,
    pub parameters: &'static str,
    /// Beside those that all operations honour. If they include a copy's source, it is required.
    pub headers: &'static [&'static str],
    /// If not, the request must have no body.
    pub reads_body: bool,
    pub handler: for<'a> fn(&'a Gateway, Request) -> BoxFuture<'a, Reply>,
}

const ATTRIBUTES: &str = "x-amz-meta- x-amz-tagging";
const ALGORITHM: &str = "x-amz-checksum-algorithm x-amz-sdk-checksum-algorithm";
const CHECKSUM: &str = "x-amz-checksum-crc32 x-amz-checksum-crc32c x-amz-checksum-crc64nvme \
    x-amz-checksum-sha1 x-amz-checksum-sha256";
const CHECKSUM_TYPE: &str = "x-amz-checksum-type";
const TRAILER: &str = "x-amz-trailer";
const SOURCE: &str = "x-amz-copy-source x-amz-copy-source-if-match x-amz-copy-source-if-none-match \
    x-amz-copy-source-if-modified-since x-amz-copy-source-if-unmodified-since";
const DIRECTIVES: &str = "x-amz-metadata-directive x-amz-tagging-directive";
const WRITE_CONDITIONS: &str = "if-match if-none-match";
const DELETE_CONDITIONS: &str = "if-match x-amz-if-match-size x-amz-if-match-last-modified-time";
const READ_HEADERS: &str = "range if-range if-match if-none-match if-modified-since \
    if-unmodified-since x-amz-checksum-mode";
const READ_PARAMETERS: &str = "versionId partNumber response-cache-control response-expires \
    response-content-disposition response-content-encoding response-content-language \
    response-content-type";

macro_rules! operations {
    ($($name:ident: $method:ident $target:ident $selectors:literal => $handler:path {
        $($field:ident: $value:expr),* $(,)?
    })*) => {
        [$(Operation {
            $($field: $value,)*
            ..Operation {
                name: stringify!($name),
                method: stringify!($method),
                target: Target::$target,
                selectors: $selectors,
                parameters: "",
                headers: &[],
                reads_body: false,
                handler: |gateway, request| Box::pin($handler(gateway, request)),
            }
        }),*]
    };
}

/// A request is for the first that it fits.
static OPERATIONS: &[Operation] = &operations! {
    ListBuckets: GET Account "" => buckets::list {
        parameters: "prefix max-buckets continuation-token",
    }
    CreateBucket: PUT Bucket "" => buckets::create {
        headers: &[ALGORITHM, CHECKSUM, TRAILER],
        reads_body: true,
    }
    HeadBucket: HEAD Bucket "" => buckets::head {}
    DeleteBucket: DELETE Bucket "" => buckets::delete {}
    GetBucketLocation: GET Bucket "location" => buckets::location {}
    GetBucketVersioning: GET Bucket "versioning" => buckets::versioning {}

    ListMultipartUploads: GET Bucket "uploads" => multipart::list_uploads {
        parameters: "prefix delimiter encoding-type max-uploads key-marker upload-id-marker",
    }
    ListObjectVersions: GET Bucket "versions" => listing::versions {
        parameters: "prefix delimiter encoding-type max-keys key-marker version-id-marker",
    }
    ListObjectsV2: GET Bucket "list-type" => listing::second_version {
        parameters: "prefix delimiter encoding-type max-keys start-after continuation-token \
            fetch-owner",
    }
    ListObjects: GET Bucket "" => listing::first_version {
        parameters: "prefix delimiter encoding-type max-keys marker",
    }

    GetObjectTagging: GET Object "tagging" => tags::get { parameters: "versionId" }
    DeleteObjectTagging: DELETE Object "tagging" => tags::delete { parameters: "versionId" }
    PutObjectTagging: PUT Object "tagging" => tags::put {
        parameters: "versionId",
        headers: &[ALGORITHM, CHECKSUM, TRAILER],
        reads_body: true,
    }

    CreateMultipartUpload: POST Object "uploads" => multipart::create {
        headers: &[ATTRIBUTES, ALGORITHM, CHECKSUM_TYPE],
    }
    UploadPartCopy: PUT Object "uploadId partNumber" => copy::part {
        headers: &[SOURCE, "x-amz-copy-source-range"],
    }
    UploadPart: PUT Object "uploadId partNumber" => multipart::upload_part {
        headers: &[ALGORITHM, CHECKSUM, CHECKSUM_TYPE, TRAILER],
        reads_body: true,
    }
    CompleteMultipartUpload: POST Object "uploadId" => multipart::complete {
        headers: &[ALGORITHM, CHECKSUM, CHECKSUM_TYPE, "x-amz-mp-object-size", WRITE_CONDITIONS],
        reads_body: true,
    }
    AbortMultipartUpload: DELETE Object "uploadId" => multipart::abort {}
    ListParts: GET Object "uploadId" => multipart::list_parts {
        parameters: "max-parts part-number-marker",
    }

    GetObject: GET Object "" => read::get { parameters: READ_PARAMETERS, headers: &[READ_HEADERS] }
    HeadObject: HEAD Object "" => read::head {
        parameters: READ_PARAMETERS,
        headers: &[READ_HEADERS],
    }
    CopyObject: PUT Object "" => copy::object {
        headers: &[SOURCE, DIRECTIVES, ATTRIBUTES, ALGORITHM, CHECKSUM, WRITE_CONDITIONS],
    }
    PutObject: PUT Object "" => write::put {
        headers: &[ATTRIBUTES, ALGORITHM, CHECKSUM, TRAILER, WRITE_CONDITIONS],
        reads_body: true,
    }
    DeleteObject: DELETE Object "" => write::delete {
        parameters: "versionId",
        headers: &[DELETE_CONDITIONS],
    }
    DeleteObjects: POST Bucket "delete" => write::delete_many {
        headers: &[ALGORITHM, CHECKSUM, TRAILER],
        reads_body: true,
    }
};

/// The operation that a request is for. One that we do not have, such as `GET /key?acl`, may be
/// taken for a plainer one here. The guard then refuses its parameter.
pub fn route(request: &Request) -> S3Result<&'static Operation> {
    let has_source = request.headers.contains_key("x-amz-copy-source");
    let fits = |operation: &&Operation| {
        (operation.method, operation.target) == (request.method.as_str(), request.target)
            && operation.selectors.split_whitespace().all(|it| request.parameter(it).is_some())
            && (has_source || !operation.headers.contains(&SOURCE))
    };
    let unknown = || s3_error!(NotImplemented, "This operation is not supported.");
    OPERATIONS.iter().find(fits).ok_or_else(unknown)
}
