// A real OpenID provider on loopback, for the tests: `node provider.js PORT`.
// It reads `people.json` in its working folder for each request, answers 503 while a file `away` exists
// there, speaks TLS if `certificate` and `key` do, and prints each grant that it gives or refuses.

import { generateKeyPairSync } from "node:crypto";
import { existsSync, readFileSync } from "node:fs";
import http from "node:http";
import https from "node:https";
import { text } from "node:stream/consumers";

import Provider from "oidc-provider";

const port = Number(process.argv[2]);
const tls = existsSync("certificate") && { cert: readFileSync("certificate"), key: readFileSync("key") };
const people = () => JSON.parse(readFileSync("people.json", "utf8"));
const key = generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey.export({ format: "jwk" });
const DAY = 24 * 3600;

// Its own pages for signing in and for errors would fetch fonts from the internet.
const provider = new Provider(`${tls ? "https" : "http"}://localhost:${port}`, {
  clients: [
    {
      client_id: "ourdav",
      client_secret: "client-s3cret",
      grant_types: ["authorization_code", "refresh_token"],
      redirect_uris: ["http://127.0.0.1/.ourdav/openid/callback"],
    },
  ],
  // As the specification has it, these are given at the userinfo endpoint and not in the ID token.
  claims: { profile: ["preferred_username"], email: ["email", "email_verified"], groups: ["groups", "realm"] },
  cookies: { keys: ["for the tests"] },
  features: { devInteractions: { enabled: false } },
  findAccount: (_, sub) => people()[sub] && { accountId: sub, claims: () => ({ ...people()[sub], sub }) },
  jwks: { keys: [key] },
  pkce: { required: () => true },
  renderError: (context, error) => (context.body = JSON.stringify(error)),
  // Using a refresh token twice revokes the whole grant.
  rotateRefreshToken: true,
  ttl: { AccessToken: DAY, Grant: DAY, IdToken: DAY, Interaction: DAY, RefreshToken: DAY, Session: DAY },
});

// The tests' servers listen on ports that the system picks.
provider.Client.prototype.redirectUriAllowed = (uri) => /^http:\/\/127\.0\.0\.1:\d+(\/dav)?\/\.ourdav\/openid\/callback$/.test(uri);
provider.on("grant.success", ({ oidc, body }) => console.log("granted", oidc.params.grant_type, body.access_token, body.refresh_token));
provider.on("grant.error", (_, error) => console.log("refused", error.error_detail));

/** Asks who is there, with no password, and consents for them. */
async function interact(request, response) {
  const { prompt, params, session } = await provider.interactionDetails(request, response);
  const finish = (result) => provider.interactionFinished(request, response, result);
  if (prompt.name === "consent") {
    const grant = new provider.Grant({ accountId: session.accountId, clientId: params.client_id });
    grant.addOIDCScope(params.scope);
    return finish({ consent: { grantId: await grant.save() } });
  }
  if (request.method === "POST") {
    const accountId = new URLSearchParams(await text(request)).get("subject");
    return finish(accountId in people() ? { login: { accountId } } : { error: "access_denied", error_description: "<b>unknown</b>" });
  }
  response.setHeader("Content-Type", "text/html");
  response.end("<!doctype html><form method=post><label>Subject<input name=subject></label><button>Continue</button></form>");
}

const callback = provider.callback();

function answer(request, response) {
  if (existsSync("away")) return response.writeHead(503).end();
  return request.url.startsWith("/interaction/") ? interact(request, response) : callback(request, response);
}

(tls ? https.createServer(tls, answer) : http.createServer(answer)).listen(port, "127.0.0.1");
