//! The way of one request: it is parsed, its signature is checked, the guard lets it in, and its
//! operation's handler answers.

use std::collections::HashMap;

use dbqs_client::Client;
use http::Method;
use hyper::body::Incoming;
use s3s::{HttpResponse, s3_error};

use crate::error::OrS3;
use crate::records::{Mover, Records};
use crate::reply::{self, Reply};
use crate::request::{Domains, Request, Target, header};
use crate::signature::Keys;
use crate::{Credentials, Gateway, api, body, buckets, guard};

pub struct Service {
    keys: Keys,
    /// By access key.
    clients: HashMap<String, Mover>,
    domains: Domains,
}

impl Service {
    pub fn new(users: Vec<(Credentials, Client)>, domains: Vec<String>) -> Self {
        let mover = |(keys, client): &(Credentials, Client)| {
            (keys.access_key.clone(), Mover::new(client.clone()))
        };
        let clients = users.iter().map(mover).collect();
        let keys = Keys::new(users.into_iter().map(|it| it.0).collect());
        Self { keys, clients, domains: Domains::new(domains) }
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
        let (access_key, signer) = self.keys.verify(&request)?;
        let mover = self.clients.get(access_key).ok_or_else(|| s3_error!(InvalidAccessKeyId))?;
        let operation = api::route(&request)?;
        guard::check(operation, &request)?;
        if request.target != Target::Account {
            buckets::open(&mover.client, &request.bucket)?;
        }
        body::prepare(&mut request, signer)?;
        if !operation.reads_body {
            body::expect_none(&mut request).await?;
        }
        let gateway =
            Gateway { client: mover.client.clone(), records: mover.records().await.or_s3()? };
        let reply = (operation.handler)(&gateway, request).await;
        if matches!(gateway.records, Records::Reserved(_)) {
            mover.handle_late_request().await;
        }
        reply
    }
}

fn is_form_upload(request: &Request) -> bool {
    let kind = request.header("content-type").unwrap_or_default();
    (&request.method, request.target) == (&Method::POST, Target::Bucket)
        && kind.to_lowercase().starts_with("multipart/form-data")
}
