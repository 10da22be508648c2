//! The operations that the gateway has, with every parameter and header that each one honours.
//! The guard refuses all others, so to support one, list it here and read it in the handler.

use futures_util::future::BoxFuture;
use s3s::{S3Result, s3_error};

use crate::reply::Reply;
use crate::request::{Request, Target};
use crate::{
    Gateway, acl, buckets, configuration, copy, delete, encryption, listing, lock, multipart,
    policy, read, tags, write,
};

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

const ATTRIBUTES: &str = "x-amz-meta- x-amz-tagging x-amz-acl x-amz-object-lock-mode \
    x-amz-object-lock-retain-until-date x-amz-object-lock-legal-hold x-amz-server-side-encryption \
    x-amz-server-side-encryption-aws-kms-key-id";
const CUSTOMER_KEY: &str = "x-amz-server-side-encryption-customer-algorithm \
    x-amz-server-side-encryption-customer-key x-amz-server-side-encryption-customer-key-md5";
const SOURCE_KEY: &str = "x-amz-copy-source-server-side-encryption-customer-algorithm \
    x-amz-copy-source-server-side-encryption-customer-key \
    x-amz-copy-source-server-side-encryption-customer-key-md5";
/// Those that come with a document.
const DOCUMENT: &[&str] = &[ALGORITHM, CHECKSUM, TRAILER];
const ALGORITHM: &str = "x-amz-checksum-algorithm x-amz-sdk-checksum-algorithm";
const CHECKSUM: &str = "x-amz-checksum-crc32 x-amz-checksum-crc32c x-amz-checksum-crc64nvme \
    x-amz-checksum-sha1 x-amz-checksum-sha256";
const CHECKSUM_TYPE: &str = "x-amz-checksum-type";
const TRAILER: &str = "x-amz-trailer";
const SOURCE: &str = "x-amz-copy-source x-amz-copy-source-if-match x-amz-copy-source-if-none-match \
    x-amz-copy-source-if-modified-since x-amz-copy-source-if-unmodified-since";
/// It is about transitions alone, which are refused.
const TRANSITION_SIZE: &str = "x-amz-transition-default-minimum-object-size";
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
    GetBucketCors: GET Bucket "cors" => configuration::get {}
    DeleteBucketCors: DELETE Bucket "cors" => configuration::delete {}
    PutBucketCors: PUT Bucket "cors" => configuration::put {
        headers: DOCUMENT,
        reads_body: true,
    }
    GetBucketLifecycle: GET Bucket "lifecycle" => configuration::get {}
    DeleteBucketLifecycle: DELETE Bucket "lifecycle" => configuration::delete {}
    PutBucketLifecycle: PUT Bucket "lifecycle" => configuration::put {
        headers: &[ALGORITHM, CHECKSUM, TRAILER, TRANSITION_SIZE],
        reads_body: true,
    }
    GetBucketOwnershipControls: GET Bucket "ownershipControls" => configuration::get {}
    DeleteBucketOwnershipControls: DELETE Bucket "ownershipControls" => configuration::delete {}
    PutBucketOwnershipControls: PUT Bucket "ownershipControls" => configuration::put {
        headers: DOCUMENT,
        reads_body: true,
    }
    GetPublicAccessBlock: GET Bucket "publicAccessBlock" => configuration::get {}
    DeletePublicAccessBlock: DELETE Bucket "publicAccessBlock" => configuration::delete {}
    PutPublicAccessBlock: PUT Bucket "publicAccessBlock" => configuration::put {
        headers: DOCUMENT,
        reads_body: true,
    }
    GetBucketTagging: GET Bucket "tagging" => configuration::get {}
    DeleteBucketTagging: DELETE Bucket "tagging" => configuration::delete {}
    PutBucketTagging: PUT Bucket "tagging" => configuration::put {
        headers: DOCUMENT,
        reads_body: true,
    }
    GetBucketVersioning: GET Bucket "versioning" => configuration::get_versioning {}
    PutBucketVersioning: PUT Bucket "versioning" => configuration::put_versioning {
        headers: DOCUMENT,
        reads_body: true,
    }
    GetObjectLockConfiguration: GET Bucket "object-lock" => lock::get_configuration {}
    PutObjectLockConfiguration: PUT Bucket "object-lock" => lock::put_configuration {
        headers: DOCUMENT,
        reads_body: true,
    }
    GetBucketEncryption: GET Bucket "encryption" => encryption::get_default {}
    DeleteBucketEncryption: DELETE Bucket "encryption" => encryption::delete_default {}
    PutBucketEncryption: PUT Bucket "encryption" => encryption::put_default {
        headers: DOCUMENT,
        reads_body: true,
    }
    GetBucketPolicy: GET Bucket "policy" => policy::get {}
    GetBucketPolicyStatus: GET Bucket "policyStatus" => policy::status {}
    DeleteBucketPolicy: DELETE Bucket "policy" => policy::delete {}
    PutBucketPolicy: PUT Bucket "policy" => policy::put {
        headers: DOCUMENT,
        reads_body: true,
    }
    GetBucketAcl: GET Bucket "acl" => acl::get_for_bucket {}
    PutBucketAcl: PUT Bucket "acl" => acl::put_for_bucket {
        headers: &[ALGORITHM, CHECKSUM, TRAILER, "x-amz-acl"],
        reads_body: true,
    }
    GetObjectAcl: GET Object "acl" => acl::get_for_object {
        parameters: "versionId",
    }
    PutObjectAcl: PUT Object "acl" => acl::put_for_object {
        parameters: "versionId",
        headers: &[ALGORITHM, CHECKSUM, TRAILER, "x-amz-acl"],
        reads_body: true,
    }
    GetObjectRetention: GET Object "retention" => lock::get_retention {
        parameters: "versionId",
    }
    PutObjectRetention: PUT Object "retention" => lock::put_retention {
        parameters: "versionId",
        headers: DOCUMENT,
        reads_body: true,
    }
    GetObjectLegalHold: GET Object "legal-hold" => lock::get_legal_hold {
        parameters: "versionId",
    }
    PutObjectLegalHold: PUT Object "legal-hold" => lock::put_legal_hold {
        parameters: "versionId",
        headers: DOCUMENT,
        reads_body: true,
    }
    GetObjectAttributes: GET Object "attributes" => read::attributes {
        parameters: "versionId",
        headers: &[CUSTOMER_KEY, "x-amz-object-attributes x-amz-max-parts x-amz-part-number-marker"],
    }

    ListBuckets: GET Account "" => buckets::list {
        parameters: "prefix max-buckets continuation-token",
    }
    CreateBucket: PUT Bucket "" => buckets::create {
        headers: &[
            ALGORITHM, CHECKSUM, TRAILER,
            "x-amz-acl x-amz-object-ownership x-amz-bucket-object-lock-enabled",
        ],
        reads_body: true,
    }
    HeadBucket: HEAD Bucket "" => buckets::head {}
    DeleteBucket: DELETE Bucket "" => buckets::delete {}
    GetBucketLocation: GET Bucket "location" => buckets::location {}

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
        headers: DOCUMENT,
        reads_body: true,
    }

    CreateMultipartUpload: POST Object "uploads" => multipart::create {
        headers: &[ATTRIBUTES, CUSTOMER_KEY, ALGORITHM, CHECKSUM_TYPE],
    }
    UploadPartCopy: PUT Object "uploadId partNumber" => copy::part {
        headers: &[SOURCE, SOURCE_KEY, CUSTOMER_KEY, "x-amz-copy-source-range"],
    }
    UploadPart: PUT Object "uploadId partNumber" => multipart::upload_part {
        headers: &[CUSTOMER_KEY, ALGORITHM, CHECKSUM, CHECKSUM_TYPE, TRAILER],
        reads_body: true,
    }
    CompleteMultipartUpload: POST Object "uploadId" => multipart::complete {
        headers: &[
            CUSTOMER_KEY, ALGORITHM, CHECKSUM, CHECKSUM_TYPE, "x-amz-mp-object-size", WRITE_CONDITIONS,
        ],
        reads_body: true,
    }
    AbortMultipartUpload: DELETE Object "uploadId" => multipart::abort {}
    ListParts: GET Object "uploadId" => multipart::list_parts {
        parameters: "max-parts part-number-marker",
        headers: &[CUSTOMER_KEY],
    }

    GetObject: GET Object "" => read::get {
        parameters: READ_PARAMETERS,
        headers: &[READ_HEADERS, CUSTOMER_KEY],
    }
    HeadObject: HEAD Object "" => read::head {
        parameters: READ_PARAMETERS,
        headers: &[READ_HEADERS, CUSTOMER_KEY],
    }
    CopyObject: PUT Object "" => copy::object {
        headers: &[
            SOURCE, SOURCE_KEY, DIRECTIVES, ATTRIBUTES, CUSTOMER_KEY, ALGORITHM, CHECKSUM,
            WRITE_CONDITIONS,
        ],
    }
    PutObject: PUT Object "" => write::put {
        headers: &[ATTRIBUTES, CUSTOMER_KEY, ALGORITHM, CHECKSUM, TRAILER, WRITE_CONDITIONS],
        reads_body: true,
    }
    DeleteObject: DELETE Object "" => delete::one {
        parameters: "versionId",
        headers: &[DELETE_CONDITIONS],
    }
    DeleteObjects: POST Bucket "delete" => delete::many {
        headers: DOCUMENT,
        reads_body: true,
    }
};

/// The operation that a request is for. One that we do not have, such as `GET /key?torrent`, may be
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
