// Stands in for a sender with keys of its own: it publishes them, and signs deliveries with a
// general library. It prints its URL, and then a status for each line "KIND ALGORITHM URL".
import { constants, createHash, generateKeyPairSync, randomUUID, sign } from "node:crypto";
import { createServer } from "node:http";
import { createInterface } from "node:readline";

import { createSigner, httpbis } from "http-message-signatures";
import { FlattenedSign, SignJWT, exportJWK } from "jose";

/** @typedef {{ kid: string, key: import("node:crypto").KeyObject, algorithm: string }} Signer */

/** @type {object[]} */
const published = [];
const server = createServer((_, reply) => reply.end(JSON.stringify({ keys: published })));
await new Promise((resolve) => server.listen(0, "127.0.0.1", () => resolve(undefined)));
console.log(`http://127.0.0.1:${/** @type {import("node:net").AddressInfo} */ (server.address()).port}/jwks`);

/** @param {string} algorithm */
function generate(algorithm) {
  if (/^(RS|PS|rsa)/.test(algorithm)) return generateKeyPairSync("rsa", { modulusLength: 2048 });
  if (/^ed/i.test(algorithm)) return generateKeyPairSync("ed25519");
  const bits = /ES384|p384/.test(algorithm) ? 384 : algorithm === "ES512" ? 521 : 256;
  return generateKeyPairSync("ec", { namedCurve: `P-${bits}` });
}

/** @type {Record<string, (signer: Signer, body: string, url: string) => Promise<Record<string, string>>>} */
const kinds = {
  async jwt({ kid, key, algorithm }, body) {
    const token = new SignJWT({ sha256: createHash("sha256").update(body).digest("hex") })
      .setProtectedHeader({ alg: algorithm, kid })
      .setAudience(["someone", "ours"])
      .setIssuedAt()
      .setExpirationTime("1m");
    return { authorization: `Bearer ${await token.sign(key)}` };
  },
  async jws({ kid, key, algorithm }, body) {
    const signed = await new FlattenedSign(Buffer.from(body))
      .setProtectedHeader({ alg: algorithm, kid, b64: false, crit: ["b64"] })
      .sign(key);
    return { "saleor-signature": `${signed.protected}..${signed.signature}` };
  },
  async rfc9421({ kid, key, algorithm }, body, url) {
    const digest = `sha-512=:${createHash("sha512").update(body).digest("base64")}:`;
    const fields = ["@method", "@target-uri", "@query", "content-digest"];
    const request = { method: "POST", url, headers: { "content-digest": digest } };
    const signer = createSigner(key, algorithm, kid);
    if (algorithm === "rsa-pss-sha512") {
      // The library's own signer takes the longest salt, where the RFC fixes it at 64 bytes.
      signer.sign = async (data) => sign("sha512", data, { key, padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: 64 });
    }
    return (await httpbis.signMessage({ key: signer, fields }, request)).headers;
  },
};

// Each delivery is signed with a key that was published only a moment before.
for await (const line of createInterface({ input: process.stdin })) {
  const [kind, algorithm, url] = line.split(" ");
  const [{ privateKey, publicKey }, kid] = [generate(algorithm), randomUUID()];
  published.push({ ...(await exportJWK(publicKey)), kid });
  const body = JSON.stringify({ kid, text: "héllo 🎉" }, null, 1);
  const headers = await kinds[kind]({ kid, key: privateKey, algorithm }, body, url);
  const post = async (/** @type {string} */ text) => (await fetch(url, { method: "POST", headers, body: text })).status;
  console.log(await post(body), await post(`${body} `));
}
server.close();
server.closeAllConnections();
