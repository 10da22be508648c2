//! The way of one request: it is parsed, its signature is checked, the guard lets it in, and its
//! operation's handler answers.

use std::{collections::HashMap, net::SocketAddr, sync::Arc};

use dbqs_client::Client;
use http::Method;
use hyper::body::Incoming;
use s3s::{HttpResponse, S3Result, s3_error};

use crate::error::OrS3;
use crate::form::{self, Form};
use crate::public::{self, Anonymous};
use crate::records::{Mover, Records};
use crate::reply::{self, Reply};
use crate::request::{Domains, Request, Target, header};
use crate::signature::{self, Keys};
use crate::watch::{Visit, Watch};
use crate::{Credentials, Gateway, api, body, buckets, cors, guard};

pub struct Service {
    keys: Keys,
    /// By access key.
    clients: HashMap<String, Mover>,
    /// A request that names no access key is about this one's buckets. Accounts can have buckets of one name.
    first_key: String,
    domains: Domains,
    allows_public: bool,
    watch: Arc<Watch>,
}

impl Service {
    pub fn new(
        users: Vec<(Credentials, Client)>,
        domains: Vec<String>,
        allows_public: bool,
        watch: Arc<Watch>,
    ) -> Self {
        let mover = |(keys, client): &(Credentials, Client)| {
            (keys.access_key.clone(), Mover::new(client.clone()))
        };
        let clients = users.iter().map(mover).collect();
        let first_key = users.first().map(|it| it.0.access_key.clone()).unwrap_or_default();
        let keys = Keys::new(users.into_iter().map(|it| it.0).collect());
        Self { keys, clients, first_key, domains: Domains::new(domains), allows_public, watch }
    }

    pub async fn answer(&self, peer: SocketAddr, request: http::Request<Incoming>) -> HttpResponse {
        let (mut visit, mut question) = (self.watch.begin(peer), None);
        let has_body = !hyper::body::Body::is_end_stream(request.body());
        let reply = async {
            let request = Request::parse(request, &self.domains)?;
            visit.note(&request);
            if request.method == Method::OPTIONS {
                visit.operation = "Preflight";
                return cors::preflight(
                    &self.for_cors(signature::named_in_url(&request))?,
                    &request,
                )
                .await;
            }
            question = cors::Question::of(&request);
            self.handle(request, &mut visit).await
        };
        let (mut response, code) = match reply.await {
            Ok(response) => (response, None),
            Err(mut error) => {
                let code = error.code().clone();
                error.set_request_id(visit.id.clone());
                (reply::error(error), Some(code))
            }
        };
        // The body may be unread, which ends the connection. The client must not send its next request there.
        if has_body && code.is_some() {
            response.headers_mut().extend(header("connection", "close"));
        }
        // A page may read an error too.
        if let Some(question) = question
            && let Ok(gateway) = self.for_cors(visit.access_key.as_deref())
            && let Ok(Some(headers)) = Box::pin(question.answer(&gateway)).await
        {
            response.headers_mut().extend(headers);
        }
        response.headers_mut().extend(header("x-amz-request-id", &visit.id));
        visit.end(&response, code.as_ref().map(|it| it.as_str()));
        response
    }

    fn mover(&self, access_key: Option<&str>) -> S3Result<&Mover> {
        self.clients
            .get(access_key.unwrap_or(&self.first_key))
            .ok_or_else(|| s3_error!(InvalidAccessKeyId))
    }

    /// Enough to read a bucket's settings.
    fn for_cors(&self, access_key: Option<&str>) -> S3Result<Gateway> {
        Ok(Gateway::new(self.mover(access_key)?.client.clone(), Records::Annexes))
    }

    async fn handle(&self, mut request: Request, visit: &mut Visit<'_>) -> Reply {
        let (mut form, mut signer) = (None, None);
        let access_key = if form::is_one(&request) {
            visit.operation = "PostObject";
            let (accepted, access_key) = Box::pin(Form::accept(&self.keys, &mut request)).await?;
            visit.note(&request);
            form = Some(accepted);
            Some(access_key)
        } else if signature::is_claimed(&request) || !self.allows_public {
            let verified = self.keys.verify(&request)?;
            signer = verified.1;
            Some(verified.0)
        } else {
            None
        };
        visit.access_key = access_key.map(String::from);
        let mover = self.mover(access_key)?;
        let operation = api::route(&request)
            .map_err(|error| if access_key.is_some() { error } else { public::denied() })?;
        if form.is_none() {
            visit.operation = operation.name;
        } else if operation.name != "PutObject" {
            return Err(s3_error!(InvalidArgument, "A form can only upload a file."));
        }
        if request.target != Target::Account {
            buckets::open(&mover.client, &request.bucket)?;
        }
        let mut gateway = Gateway {
            allows_public: self.allows_public,
            ..Gateway::new(mover.client.clone(), mover.records().await.or_s3()?)
        };
        if access_key.is_none() {
            gateway.anonymous =
                Some(Box::pin(Anonymous::admit(&gateway, operation, &request)).await?);
        }
        guard::check(operation, &request)?;
        if form.is_none() {
            body::prepare(&mut request, signer)?;
        }
        if !operation.reads_body {
            body::expect_none(&mut request).await?;
        }
        let reply = (operation.handler)(&gateway, request).await;
        if matches!(gateway.records, Records::Reserved(_)) {
            mover.handle_late_request().await;
        }
        match form {
            Some(form) => form.answer(reply?.into_parts().0.headers),
            None => reply,
        }
    }
}
