"""A passkey in software, for scripts that approve their own commands. It needs openssl."""

import base64
import hashlib
import json
import secrets
import subprocess
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

Json = dict[str, Any]

USER_PRESENT, USER_VERIFIED, HAS_CREDENTIAL = 0x01, 0x04, 0x40


def encoded(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def openssl(*arguments: str | Path, stdin: bytes = b"") -> bytes:
    command = ["openssl", *arguments]
    return subprocess.run(command, input=stdin, stdout=subprocess.PIPE, check=True).stdout


class Passkey:
    """A WebAuthn authenticator in software, with the part of a browser that talks to it."""

    def __init__(self, folder: Path, origin: str) -> None:
        """Takes the passkey that `folder` holds, or else makes one there."""
        self.origin = origin
        self.key = folder / "passkey.pk8"
        if not self.key.exists():
            pem = openssl("ecparam", "-name", "prime256v1", "-genkey", "-noout")
            self.key.write_bytes(openssl("pkcs8", "-topk8", "-nocrypt", "-outform", "DER", stdin=pem))
            (folder / "passkey.id").write_bytes(secrets.token_bytes(16))
        self.id = (folder / "passkey.id").read_bytes()

    def answer(self, options: Json) -> Json:
        """Makes itself or signs, whichever the server's options ask for."""
        is_new = "user" in options
        kind = "webauthn.create" if is_new else "webauthn.get"
        client = {"type": kind, "challenge": options["challenge"], "origin": self.origin}
        client_data = json.dumps(client).encode()
        response = {"clientDataJSON": encoded(client_data)}
        if is_new:
            response["attestationObject"] = encoded(self.attestation())
        else:
            data = self.authenticator_data(0)
            signed = data + hashlib.sha256(client_data).digest()
            signature = openssl("dgst", "-sha256", "-sign", self.key, stdin=signed)
            response["authenticatorData"] = encoded(data)
            response["signature"] = encoded(signature)
        name = encoded(self.id)
        return {"id": name, "rawId": name, "type": "public-key", "response": response}

    def authenticator_data(self, further_flags: int) -> bytes:
        flags = USER_PRESENT | USER_VERIFIED | further_flags
        counter = bytes(4)
        host = urlsplit(self.origin).hostname or ""
        return hashlib.sha256(host.encode()).digest() + bytes([flags]) + counter

    def attestation(self) -> bytes:
        point = openssl("pkey", "-in", self.key, "-pubout", "-outform", "DER")[-64:]
        x = point[:32].hex()
        y = point[32:].hex()
        # CBOR for {1: 2, 3: -7, -1: 1, -2: x, -3: y}, which is a key for ES256 in RFC 9053.
        cose_key = bytes.fromhex(f"a5 0102 0326 2001 215820{x} 225820{y}")
        unknown_model = bytes(16)
        credential = unknown_model + len(self.id).to_bytes(2, "big") + self.id + cose_key
        data = self.authenticator_data(HAS_CREDENTIAL) + credential
        # CBOR for {"fmt": "none", "attStmt": {}, "authData": data}.
        return b"\xa3\x63fmt\x64none\x67attStmt\xa0\x68authData\x58" + bytes([len(data)]) + data
