//! The way of one request: it is parsed, its signature is checked, the guard lets it in, and its
//! operation's handler answers.

use dbqs_client::Client;
use http::Method;
use hyper::body::Incoming;
use s3s::{HttpResponse, s3_error};

use crate::reply::{self, Reply};
use crate::request::{Domains, Request, Target, header};
use crate::signature::Keys;
use crate::{Credentials, Gateway, api, body, guard};

pub struct Service {
    gateway: Gateway,
    keys: Keys,
    domains: Domains,
}

impl Service {
    pub fn new(client: Client, credentials: Vec<Credentials>, domains: Vec<String>) -> Self {
        let records = dbqs_client::internal::reserved_bucket(&client, "s3");
        let (keys, domains) = (Keys::new(credentials), Domains::new(domains));
        Self { gateway: Gateway { client, records }, keys, domains }
    }

    pub async fn answer(&self, request: http::Request<Incoming>) -> HttpResponse {
        let mut response = self.handle(request).await.unwrap_or_else(reply::error);
        let id = format!("{:016X}", rand::random::<u64>());
        response.headers_mut().extend(header("x-amz-request-id", &id));
        response
    }

    async fn handle(&self, request: http::Request<Incoming>) -> Reply {
        let mut request = Request::parse(request, &self.domains)?;
        // A form's signature is in its body, so "not signed" would be untrue.
        if is_form_upload(&request) {
            return Err(s3_error!(
                NotImplemented,
                "Uploads from a browser form are not supported."
            ));
        }
        let signer = self.keys.verify(&request)?;
        let operation = api::route(&request)?;
        guard::check(operation, &request)?;
        if request.target != Target::Account {
            self.gateway.bucket(&request.bucket)?;
        }
        body::prepare(&mut request, signer)?;
        if !operation.reads_body {
            body::expect_none(&mut request).await?;
        }
        (operation.handler)(&self.gateway, request).await
    }
}

fn is_form_upload(request: &Request) -> bool {
    let kind = request.header("content-type").unwrap_or_default();
    (&request.method, request.target) == (&Method::POST, Target::Bucket)
        && kind.to_lowercase().starts_with("multipart/form-data")
}
