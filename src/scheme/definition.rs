//! The format of a scheme, the same for built-ins and for `[schemes.NAME]` in a config.

use http::{HeaderName, Method};

use super::algorithm::AlgorithmName;
use super::encoding::Encoding;
use super::handshake::HandshakeEntry;
use super::{DistinctPart, KeyEncoding, TimeFormat};
use crate::input::{
    Field, Named, OneOrMany, Refusal, Size, Span, Success, Window, choice, section,
};

section! {
    Definition {
        /// The sender's name, for people.
        title: String,
        /// A scheme to start from. Tables are merged key by key.
        extends: String,
        /// How the signature is made, or several ways. Default: hmac-sha256.
        algorithm: OneOrMany<AlgorithmName>,
        /// What the signature is wrapped in. Default: nothing.
        envelope: Envelope,
        /// The signed bytes, such as "{timestamp}.{body}".
        signed: String,
        /// Where the signature is and how it is written.
        signature: SignatureField,
        /// Further kinds of signature that are accepted.
        alternatives: OneOrMany<Alternative>,
        /// Further signatures that the sender makes with the same secret. They are never
        /// checked, and `resign` makes them anew.
        siblings: OneOrMany<Alternative>,
        /// Further headers that may hold a signature or token. `resign` removes them.
        other_signatures: OneOrMany<HeaderName>,
        /// Where the signed timestamp is.
        timestamp: TimestampField,
        /// Where the delivery's id is.
        id: IdField,
        /// The unsigned parts that tell two events with one body apart: "url", "method" or
        /// "header:NAME".
        distinct_by: OneOrMany<DistinctPart>,
        /// Two events can be equal in every part. Without an id or `dedupe`, no request is then
        /// taken for another attempt at an earlier one.
        equal_events: bool,
        /// Where the id of the signing key is.
        kid: KidField,
        /// A further signed entry of the signature's header, which {extra} stands for.
        extra: ExtraField,
        /// The JSON is in this field of a form, and not the whole body.
        json_in: String,
        /// Each signature is made for one request, so a second with another body is refused.
        one_time: bool,
        /// How a secret's text becomes the key.
        key: KeyField,
        /// What ties a signature to a body that `signed` does not cover.
        body: BodyField,
        /// What must be true of signed claims, headers and fields.
        checks: OneOrMany<CheckField>,
        /// The values that a route gives in its own `expect`.
        expect: Named<ExpectField>,
        /// The sender signs for all its customers with the same keys.
        shared_key: bool,
        /// Where the sender publishes its keys.
        keys: KeysField,
        /// What the sender's certificate must be.
        certificate: CertificateField,
        /// A header that tells the sender's requests from a scanner's, where no other does.
        marked_by: HeaderName,
        /// How far a token's own times may be overstepped. Default: 1m.
        leeway: Span,
        /// How far a timestamp may be from now, or "off". Default: 5m.
        tolerance: Window,
        /// The methods that the sender uses. Default: POST.
        methods: OneOrMany<Method>,
        /// The largest body that the sender sends.
        max_body: Size,
        /// The status for a request that does not verify. Default: 401.
        reject_status: Refusal,
        /// The status for a delivery that is held. Default: 202.
        held_status: Success,
        /// What the sender wants in the body of a reply, where hookvet answers in the app's stead.
        acknowledgement: String,
        /// How long the sender waits for a reply.
        timeout: Span,
        /// When the sender tries again, and when it gives up, for people.
        retries: String,
        /// The sender signs the body and then gzips it.
        signed_before_gzip: bool,
        /// The sender acts on the app's reply, so `--state-dir` does not answer in the
        /// app's stead.
        needs_reply: bool,
        /// Registration requests and probes that hookvet answers itself.
handshake: OneOrMany<HandshakeEntry>,
        /// How long the sender may go on using a secret that it has replaced.
        quiet_period: Span,
        /// How the sender rotates its secret, for people.
        rotation: String,
        /// What to do, in order, to rotate at this sender.
        rotation_steps: OneOrMany<String>,
        /// The sender goes on signing with its oldest secret until that is revoked there.
        signs_with_oldest: bool,
        /// The field that has the new secret in the reply of the sender's rotate call.
        rotate_reply: OneOrMany<String>,
        /// Anything else that a user should know.
        note: String,
        /// What the definition was checked against.
        checked: Checked,
    }
}

section! {
    SignatureField {
        /// The header, or several of which any is accepted.
        header: OneOrMany<HeaderName>,
        /// A field of the JSON body, with dots between levels, or several of which any is accepted.
        json: OneOrMany<String>,
        /// A field of a form.
        form: String,
        /// A parameter of the query.
        query: String,
        /// A JSON list of which every item must pass. JSON fields are then those of an item.
        each: String,
        /// Each signature follows a key's name and this text.
        after: String,
        /// The whole body is the token.
        body: bool,
        /// The text before each signature, such as "v1=", or several.
        prefix: OneOrMany<String>,
        /// How the signature is written. Default: hex, and text for a token.
        encoding: Encoding,
        /// The headers are HEADER-1, HEADER-2 and so on.
        numbered: bool,
        /// Receivers accept a signature for each of several secrets. Default: false.
        several: bool,
        /// What hookvet puts between entries when it signs. Default: a comma.
        separator: String,
    }
}

section! {
    Alternative {
        /// Replaces the scheme's algorithm.
        algorithm: AlgorithmName,
        /// Replaces the scheme's signed bytes.
        signed: String,
        /// Replaces the signature's place.
        header: OneOrMany<HeaderName>,
        /// Replaces the signature's place by a parameter of the query.
        query: String,
        /// Replaces the signature's prefix.
        prefix: OneOrMany<String>,
        /// Replaces the signature's encoding.
        encoding: Encoding,
    }
}

section! {
    TimestampField {
        /// The header. Default with a prefix: the signature's.
        header: OneOrMany<HeaderName>,
        /// The text before the value, such as "t=".
        prefix: String,
        /// A field of the JSON body, with dots between levels.
        json: String,
        /// A field of a form.
        form: String,
        /// It is the first entry of the signature's header, with nothing before it.
        first: bool,
        /// A claim of the token.
        claim: String,
        /// How the time is written. Default: seconds.
        format: TimeFormat,
    }
}

section! {
    IdField {
        /// The header. Default with a prefix: the signature's.
        header: OneOrMany<HeaderName>,
        /// The text before the value.
        prefix: String,
        /// A field of the JSON body, with dots between levels.
        json: String,
        /// A claim of the token.
        claim: String,
    }
}

section! {
    BodyField {
        /// The claim that holds the body's SHA-256.
        claim: String,
        /// How that is written. Default: hex.
        encoding: Encoding,
        /// The sender leaves the claim out when there is no body.
        absent_if_empty: bool,
        /// Accepts that the signature leaves the body, or a part of it, open to change.
        unsigned: bool,
    }
}

section! {
    CheckField {
        /// A claim, with dots between levels, or several of which one must be there.
        claim: OneOrMany<String>,
        /// A member of the token's own header.
        parameter: OneOrMany<String>,
        /// A field of the signed JSON body.
        json: OneOrMany<String>,
        /// A signed header.
        header: HeaderName,
        /// A member of the key's entry in its set.
        key: OneOrMany<String>,
        /// A value that one sender has its own way of giving.
        oddity: Oddity,
        /// What it must be, or several of which any will do. Default: anything.
        is: OneOrMany<String>,
        /// It may also be absent.
        optional: bool,
    }
}

section! {
    ExpectField {
        /// What the value is and where to find it, for people.
        find: String,
        /// A route may leave it out, and it is then not checked.
        optional: bool,
        /// It is needed only where another value is this.
        required_with: Named<String>,
        /// Its value on a route that gives none.
        default: String,
        /// All that it may be.
        values: OneOrMany<String>,
        /// A value that the sender signs for anyone, as its simulator may.
        anyones: String,
    }
}

section! {
    KeysField {
        /// Their URL. With {kid}, each is fetched by its id.
        url: String,
        /// Where a customer finds its own URL or key, for people.
        find: String,
        /// A request names its key by a URL, which must have one of these forms.
        named_as: OneOrMany<String>,
        /// How the route's credentials are sent, if the sender needs them.
        auth: KeysAuth,
        /// For oauth: the path, on the same host, that gives a token.
        token_path: String,
        /// For oauth: the scope to ask for.
        scope: String,
        /// What an error says when there is no key with that id.
        unknown: String,
        /// The key of a route that has none of its own.
        value: String,
    }
}

section! {
    CertificateField {
        /// Each token has a chain of three in x5c, and the route's secrets are the roots.
        in_token: bool,
        /// It must be for this DNS name, or one of these, and come from a trusted authority.
        name: OneOrMany<String>,
        /// An extension that it must have.
        leaf_extension: String,
        /// An extension that its issuer's must have.
        intermediate_extension: String,
    }
}

section! {
    KidField {
        /// The header. Default with a prefix: the signature's.
        header: OneOrMany<HeaderName>,
        /// The text before the value, such as "kid=".
        prefix: String,
    }
}

section! {
    ExtraField {
        /// The text before the value, such as "env=".
        prefix: String,
    }
}

section! {
    KeyField {
        /// How to read the secret, or several ways to try. Default: text.
        encoding: OneOrMany<KeyEncoding>,
        /// What secrets start with, such as "whsec_".
        prefix: String,
        /// A value that the sender has published for tests, and that must never be a secret.
        refused: OneOrMany<String>,
    }
}

section! {
    Checked {
        /// How strong the check was.
        level: Evidence,
        /// The SDK and version, source file or page.
        against: String,
    }
}

choice! {
    /// What a signature is wrapped in.
    Envelope {
        Jwt = "jwt",
        /// Detached: its payload is the signed bytes.
        Jws = "jws",
        /// The same, with `b64: false`.
        JwsUnencoded = "jws-unencoded",
        Base64Json = "base64-json",
        Rfc9421 = "rfc9421",
        Sns = "sns",
    }
}

impl Envelope {
    /// Whether the definition says what is signed. The others say so themselves, and have claims.
    pub fn has_template(self) -> bool {
        matches!(self, Self::Jws | Self::JwsUnencoded | Self::Base64Json)
    }
}

choice! {
    /// How a route's credentials go with a request for a key.
    KeysAuth {
        Bearer = "bearer",
        /// A POST of `client_id`, `secret` and `key_id`.
        Json = "json",
        /// A bearer token that is got with the client's credentials.
        Oauth = "oauth",
    }
}

choice! {
    /// A value that one sender has its own way of giving.
    Oddity {
        AppleEnvironment = "apple_environment",
    }
}

choice! {
    /// How strongly a definition was checked.
    Evidence {
        Sdk = "sdk",
        Example = "example",
        Docs = "docs",
/// By third parties alone.
Reported = "reported",
    }
}

macro_rules! inherit {
    ($child:expr, $parent:expr; $($key:ident),+) => {{ $($child.$key.inherit(&$parent.$key);)+ }};
}

impl Definition {
    /// The keys that describe one sender, and that [`Self::inherit`] does not pass on.
    pub const OWN_KEYS: [&str; 6] = [
        "title",
        "retries",
        "rotation",
        "rotation_steps",
        "note",
        "checked",
    ];

    /// Fills in what this definition leaves out. What describes the parent's sender is not passed
    /// on.
    pub fn inherit(&mut self, parent: &Self) {
        merge(&mut self.signature, &parent.signature, |child, parent| {
            inherit!(child, parent; prefix, encoding, numbered, several, separator, after);
            let has_field = child.json.given() || child.form.given() || child.query.given();
            if !(child.header.given() || has_field || child.body.given()) {
                inherit!(child, parent; header, json, form, query, each, body);
            }
        });
        merge(&mut self.timestamp, &parent.timestamp, |child, parent| {
            inherit!(child, parent; format);
            // A new place replaces the old one whole: a header and a JSON field do not combine.
            if !(child.header.given()
                || child.prefix.given()
                || child.json.given()
                || child.form.given()
                || child.first.given()
                || child.claim.given())
            {
                inherit!(child, parent; header, prefix, json, form, first, claim);
            }
        });
        merge(
            &mut self.key,
            &parent.key,
            |child, parent| inherit!(child, parent; encoding, prefix, refused),
        );
        inherit!(self, parent; algorithm, signed, alternatives, id, kid, tolerance, methods);
        inherit!(self, parent; envelope, body, checks, expect, shared_key, keys, certificate);
        inherit!(self, parent; marked_by, leeway, equal_events, extra, json_in, one_time);
        inherit!(self, parent; held_status, acknowledgement, timeout, signs_with_oldest, rotate_reply);
        inherit!(self, parent; max_body, reject_status, signed_before_gzip, handshake);
        inherit!(self, parent; distinct_by, quiet_period, siblings, other_signatures, needs_reply);
    }
}

fn merge<T: Clone>(child: &mut Field<T>, parent: &Field<T>, keys: impl FnOnce(&mut T, &T)) {
    match (&mut child.value, parent.get()) {
        (Some(child), Some(parent)) => keys(child, parent),
        _ => child.inherit(parent),
    }
}
