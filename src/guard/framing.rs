//! Closes two gaps in actix's limits on a connection, both of which are open to a caller without the token.

use actix_web::HttpMessage as _;
use actix_web::body::{BodySize, BoxBody, MessageBody};
use actix_web::dev::{Payload, ServiceRequest, ServiceResponse};
use actix_web::http::header;
use actix_web::middleware::Next;
use actix_web::web::Bytes;
use futures_util::{StreamExt as _, stream};
use std::cell::RefCell;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

struct Framed {
    body: BoxBody,
    /// Once a chunked request's body is dropped, actix waits for its end with no time limit. While it is
    /// held and unfinished, actix closes the connection after the answer.
    _request_body: Option<Rc<RefCell<Payload>>>,
}

impl MessageBody for Framed {
    type Error = <BoxBody as MessageBody>::Error;

    /// actix waits for a slow reader only while it sends a body, so answers that it knows to be empty
    /// would pile up. They go as empty streams, which a 204 or a 304 cannot: use neither.
    fn size(&self) -> BodySize {
        match self.body.size() {
            BodySize::Sized(0) => BodySize::Stream,
            size => size,
        }
    }

    fn poll_next(
        mut self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<Result<Bytes, Self::Error>>> {
        Pin::new(&mut self.body).poll_next(context)
    }
}

/// It must be the outermost middleware, so that it sees refusals too.
pub(crate) async fn frame(
    mut request: ServiceRequest,
    next: Next<impl MessageBody + 'static>,
) -> Result<ServiceResponse<impl MessageBody>, actix_web::Error> {
    let _request_body = request.headers().contains_key(header::TRANSFER_ENCODING).then(|| {
        let held = Rc::new(RefCell::new(request.take_payload()));
        let lent = held.clone();
        let pieces = stream::poll_fn(move |context| lent.borrow_mut().poll_next_unpin(context));
        request.set_payload(Payload::Stream { payload: Box::pin(pieces) });
        held
    });
    Ok(next.call(request).await?.map_body(|_, body| Framed { body: body.boxed(), _request_body }))
}
