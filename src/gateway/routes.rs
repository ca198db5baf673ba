//! Which handler answers at which address.

use super::problem::{Code, Problem, Response};
use super::{calls, feeds, metrics, receipts, status};
use actix_web::http::header::{self, ContentType, HeaderValue};
use actix_web::{FromRequest, Handler, HttpResponse, Resource, Responder, ResponseError as _, web};

pub(super) fn routes(config: &mut web::ServiceConfig) {
    config
        .app_data(
            web::PathConfig::default()
                .error_handler(|error, _| Problem::malformed("in the path", error).into()),
        )
        .app_data(
            web::QueryConfig::default()
                .error_handler(|error, _| Problem::malformed("in the parameters", error).into()),
        )
        .service(post("/v1/requests", calls::submit))
        .service(post("/v1/call/{procedure}", calls::call))
        .service(post("/v1/query/{procedure}", calls::query))
        .service(get("/v1/service", status::service))
        .service(get("/v1/receipts/{index}", receipts::one))
        .service(get("/v1/transactions", feeds::page))
        .service(get("/v1/watch", feeds::watch))
        .service(get("/healthz", status::alive))
        .service(get("/readyz", status::ready))
        .service(get("/metrics", metrics::render))
        .service(get("/openapi.json", description))
        .default_service(web::to(nothing));
}

/// GET, and HEAD, which load balancers use. The server leaves out the body itself.
fn get<A: FromRequest + 'static>(
    path: &str,
    handler: impl Handler<A, Output: Responder + 'static>,
) -> Resource {
    taking("GET, HEAD", path).get(handler.clone()).head(handler)
}

fn post<A: FromRequest + 'static>(
    path: &str,
    handler: impl Handler<A, Output: Responder + 'static>,
) -> Resource {
    taking("POST", path).post(handler)
}

fn taking(methods: &'static str, path: &str) -> Resource {
    web::resource(path).default_service(web::to(move || async move {
        let problem = Problem::new(Code::WrongMethod, format!("this route takes {methods}"));
        let mut response = problem.error_response();
        response.headers_mut().insert(header::ALLOW, HeaderValue::from_static(methods));
        response
    }))
}

async fn description() -> HttpResponse {
    HttpResponse::Ok().content_type(ContentType::json()).body(include_str!("openapi.json"))
}

async fn nothing() -> Response {
    Err(Problem::new(Code::NotFound, "there is no such route; /openapi.json lists them"))
}
