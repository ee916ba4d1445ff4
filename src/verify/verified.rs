//! Proof that a delivery is authentic. The forwarder takes nothing else.

use bytes::Bytes;

use super::{Delivery, Label};
use crate::scheme::{Claims, Key};
use crate::secret::{Secret, SecretSet};

/// Only this module's parent can make one.
pub struct Verified {
    pub(super) delivery: Box<Delivery>,
    pub(super) content: Bytes,
    pub(super) claims: Claims,
    pub(super) matches: Matches,
    pub(super) secrets: SecretSet,
    pub(super) stamp: Option<i64>,
    pub(super) is_test: bool,
}

/// Which secrets made which signatures.
#[derive(Default)]
pub(super) struct Matches {
    pub secrets: Vec<usize>,
    pub signatures: Vec<usize>,
    /// The public keys among them, each with the position of its signature.
    pub keys: Vec<(usize, Key)>,
}

impl Verified {
    pub fn delivery(&self) -> &Delivery {
        &self.delivery
    }

    /// The newest secret that matched.
    pub fn secret(&self) -> &Secret {
        &self.secrets[self.matches.secrets[0]]
    }

    /// Every secret that matched, newest first, as indexes into the verifier's set.
    pub fn matched(&self) -> &[usize] {
        &self.matches.secrets
    }

    /// The same secrets themselves.
    pub fn signers(&self) -> impl Iterator<Item = &Secret> {
        self.matches
            .secrets
            .iter()
            .map(|&index| &self.secrets[index])
    }

    /// The signed timestamp in milliseconds.
    pub fn stamp(&self) -> Option<i64> {
        self.stamp
    }

    pub fn is_test(&self) -> bool {
        self.is_test
    }

    pub fn into_receipt(self) -> (Receipt, Label) {
        let secret_id = self.secret().id_header.clone();
        let receipt = Receipt {
            delivery: self.delivery,
            secret_id,
            is_test: self.is_test,
        };
        (receipt, Label::Claimed(self.claims, self.content))
    }
}

/// A verified delivery on its way to the app.
#[derive(Clone)]
pub struct Receipt {
    delivery: Box<Delivery>,
    secret_id: http::HeaderValue,
    is_test: bool,
}

impl Receipt {
    /// Takes up a delivery that the store recorded as verified. It is not checked again: its secret
    /// may have been retired since, and the sender was told that it had arrived.
    pub fn from_store(delivery: Delivery, secret_id: http::HeaderValue, is_test: bool) -> Self {
        Self {
            delivery: Box::new(delivery),
            secret_id,
            is_test,
        }
    }

    pub fn secret_id(&self) -> &http::HeaderValue {
        &self.secret_id
    }

    pub fn is_test(&self) -> bool {
        self.is_test
    }

    pub fn delivery(&self) -> &Delivery {
        &self.delivery
    }

    pub fn into_delivery(self) -> Delivery {
        *self.delivery
    }
}
