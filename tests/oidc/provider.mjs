// A real OpenID provider on loopback, and a person at its pages.
//   node provider.mjs HOST:PORT     prints "ready", then reads lines of "URL LOGIN" or "disable LOGIN"
// A login is an address. Those in FAULTS get an ID token with one thing wrong, and FORGED_USERINFO
// gets a userinfo that another key has signed.
import { generateKeyPairSync, sign } from "node:crypto";
import { createInterface } from "node:readline";
import Provider from "oidc-provider";

const [host, port] = process.argv[2].split(":");
const newKey = () => generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey;
const key = newKey();
const FAULTS = {
  "resigned@example.com": {},
  "issuer@example.com": { claims: { iss: "https://other.example.com" } },
  "audience@example.com": { claims: { aud: "another-client" } },
  "expired@example.com": { claims: { exp: 1_700_000_000 } },
  "forged@example.com": { key: newKey() },
};
const FORGED_USERINFO = "userinfo@example.com";
const disabled = new Set();

const provider = new Provider(`http://${host}:${port}`, {
  clients: [{
    client_id: "capy",
    client_secret: "canary-client-secret",
    application_type: "native",
    grant_types: ["urn:ietf:params:oauth:grant-type:device_code", "authorization_code", "refresh_token"],
    redirect_uris: ["http://127.0.0.1/callback"],
    userinfo_signed_response_alg: "RS256",
  }],
  jwks: { keys: [key.export({ format: "jwk" })] },
  claims: { email: ["email", "email_verified"] },
  features: { deviceFlow: { enabled: true }, jwtUserinfo: { enabled: true } },
  pkce: { required: () => true },
  rotateRefreshToken: true,
  findAccount: (_, id) => disabled.has(id) ? undefined : ({
    accountId: id,
    claims: () => ({ sub: id, email: id, email_verified: !id.startsWith("unverified") }),
  }),
});

function signToken(header, claims, signer) {
  const signed = `${header}.${Buffer.from(JSON.stringify(claims)).toString("base64url")}`;
  return `${signed}.${sign("sha256", Buffer.from(signed), signer).toString("base64url")}`;
}

function split(token) {
  const [header, payload] = token.split(".");
  return { header, claims: JSON.parse(Buffer.from(payload, "base64url")) };
}

provider.use(async (context, next) => {
  await next();
  if (context.type === "application/jwt") {
    const { header, claims } = split(context.body);
    if (claims.sub === FORGED_USERINFO) context.body = signToken(header, claims, newKey());
  }
  if (context.body?.device_code) context.body.interval = 1;
  if (!context.body?.id_token) return;
  const { header, claims } = split(context.body.id_token);
  const fault = FAULTS[claims.sub];
  if (!fault) return;
  const changed = { ...claims, email: claims.sub, email_verified: true, ...fault.claims };
  context.body.id_token = signToken(header, changed, fault.key ?? key);
});

// Follows redirects and submits each page's form, until a page has none.
async function browse(url, login) {
  const cookies = new Map();
  let body;
  for (let step = 0; step < 20; step++) {
    const cookie = [...cookies.values()].join("; ");
    const reply = await fetch(url, { method: body ? "POST" : "GET", body, headers: { cookie }, redirect: "manual" });
    for (const line of reply.headers.getSetCookie()) cookies.set(line.split("=")[0], line.split(";")[0]);
    const page = await reply.text();
    const next = reply.headers.get("location") ?? page.match(/<form[^>]* action="([^"]+)"/)?.[1];
    if (!next || body?.has("abort")) return;
    const fields = [...page.matchAll(/type="hidden" name="(\w+)" value="([^"]*)"/g)].map((found) => found.slice(1));
    body = reply.headers.has("location") ? undefined : new URLSearchParams([...fields, ["login", login], ["password", "x"]]);
    if (login === "refuses" && body?.has("confirm")) body.set("abort", "yes");
    url = new URL(next, url);
  }
}

provider.listen(Number(port), host, () => console.log("ready"));
for await (const line of createInterface({ input: process.stdin })) {
  const [action, login] = line.split(" ");
  if (action === "disable") disabled.add(login);
  else await browse(action, login);
}
process.exit();
