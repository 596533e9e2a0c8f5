//! Lets a call do long work away from its connection's thread, where it holds up no other call.
//!
//! The whole call moves, for one turn. So the work is ordinary code that may borrow from the call,
//! and a large request is decided by the same code as a small one.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use tokio::task::spawn_blocking;

thread_local! {
    /// Set by [`step_aside`], and taken by [`run`] as soon as the call's turn has ended.
    static WANTS_TO_MOVE: Cell<bool> = const { Cell::new(false) };
}

/// Runs a call that may [`step_aside`].
pub async fn run(mut call: Pin<Box<impl Future<Output = ()> + Send + 'static>>) {
    loop {
        let mut turn = poll_fn(|context| match take_turn(call.as_mut(), context) {
            Turn::Waiting => Poll::Pending,
            turn => Poll::Ready(turn),
        })
        .await;
        while turn == Turn::Moving {
            let moved = spawn_blocking(move || {
                // No waker is needed, because the call is polled again when it is back.
                let turn = take_turn(call.as_mut(), &mut Context::from_waker(Waker::noop()));
                Moved { call, turn }
            });
            // This fails only if the runtime is stopping, or the call has panicked.
            let Ok(back) = moved.await else { return };
            call = back.call;
            turn = back.turn;
        }
        if turn == Turn::Ended {
            return;
        }
    }
}

/// A call that has had a turn on another thread.
struct Moved<F> {
    call: Pin<Box<F>>,
    turn: Turn,
}

/// How a call's turn came to an end.
#[derive(PartialEq)]
enum Turn {
    Waiting,
    Moving,
    Ended,
}

fn take_turn(call: Pin<&mut impl Future<Output = ()>>, context: &mut Context<'_>) -> Turn {
    let polled = call.poll(context);
    let wants_to_move = WANTS_TO_MOVE.take();
    match polled {
        Poll::Ready(()) => Turn::Ended,
        Poll::Pending if wants_to_move => Turn::Moving,
        Poll::Pending => Turn::Waiting,
    }
}

/// What follows runs on a thread of its own, until the call next has to wait for something. Only a
/// call under [`run`] may use this.
pub async fn step_aside() {
    let mut has_asked = false;
    poll_fn(|_| {
        if has_asked {
            return Poll::Ready(());
        }
        has_asked = true;
        WANTS_TO_MOVE.set(true);
        Poll::Pending
    })
    .await;
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;
    use std::thread;

    use super::*;

    #[tokio::test]
    async fn other_calls_go_on_while_one_is_aside_and_it_comes_back_to_wait() {
        let home = thread::current().id();
        let (unblock, blocked) = mpsc::channel();
        let (finish, finished) = tokio::sync::oneshot::channel();
        let long_call = tokio::spawn(run(Box::pin(async move {
            step_aside().await;
            assert_ne!(thread::current().id(), home);
            blocked.recv().unwrap();
            tokio::task::yield_now().await;
            finish.send(thread::current().id()).unwrap();
        })));
        tokio::task::yield_now().await;
        unblock.send(()).unwrap();
        assert_eq!(finished.await, Ok(home));
        long_call.await.unwrap();
    }
}
