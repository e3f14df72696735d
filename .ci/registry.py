#!/usr/bin/env python3
"""A Cargo registry on loopback that keeps its crates in memory, for the rehearsal of a release.

It prints its index's URL, and serves until it is killed. It follows the chapters "Registry Index"
and "Registry Web API" of the Cargo Book.
"""

import hashlib
import json
import struct
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, BinaryIO

Json = dict[str, Any]

# Each crate's name, and the index's line for each of its versions.
index: dict[str, dict[str, Json]] = {}
# Each download's path, and the file.
downloads: dict[str, bytes] = {}


def read_part(body: BinaryIO) -> bytes:
    (length,) = struct.unpack("<I", body.read(4))
    return body.read(length)


def index_dependency(published: Json) -> Json:
    """The index calls a renamed dependency by its new name, and the upload by its package's."""
    dependency = dict(published)
    dependency["req"] = dependency.pop("version_req")
    renamed = dependency.pop("explicit_name_in_toml", None)
    if renamed:
        dependency["package"] = dependency["name"]
        dependency["name"] = renamed
    return dependency


def refusal(crate: Json) -> str | None:
    """Why a public registry would not take this crate."""
    for field in ("description", "license", "repository"):
        if not crate[field]:
            return f"{crate['name']} has no {field}"
    if crate["vers"] in index.get(crate["name"], {}):
        return f"{crate['name']} {crate['vers']} is already published"
    for dependency in crate["deps"]:
        is_ours = not dependency.get("registry")
        if is_ours and dependency["name"] not in index:
            return f"{crate['name']} needs {dependency['name']}, which is not published"
    return None


def store(crate: Json, file: bytes) -> None:
    name = crate["name"]
    version = crate["vers"]
    downloads[f"/crates/{name}/{version}/download"] = file
    index.setdefault(name, {})[version] = {
        "name": name,
        "vers": version,
        "deps": [index_dependency(dependency) for dependency in crate["deps"]],
        "cksum": hashlib.sha256(file).hexdigest(),
        "features": crate["features"],
        "links": crate["links"],
        "rust_version": crate["rust_version"],
        "yanked": False,
    }


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def reply(self, status: HTTPStatus, body: bytes) -> None:
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def do_GET(self) -> None:
        name = self.path.rpartition("/")[2]
        if self.path == "/index/config.json":
            url = f"http://{self.headers['Host']}"
            self.reply(HTTPStatus.OK, json.dumps({"dl": f"{url}/crates", "api": url}).encode())
        elif self.path in downloads:
            self.reply(HTTPStatus.OK, downloads[self.path])
        elif name in index:
            lines = [json.dumps(line) for line in index[name].values()]
            self.reply(HTTPStatus.OK, "\n".join(lines).encode())
        else:
            self.reply(HTTPStatus.NOT_FOUND, b"")

    def do_PUT(self) -> None:
        crate = json.loads(read_part(self.rfile))
        file = read_part(self.rfile)
        why = refusal(crate)
        if why:
            self.reply(HTTPStatus.BAD_REQUEST, json.dumps({"errors": [{"detail": why}]}).encode())
            return
        store(crate, file)
        self.reply(HTTPStatus.OK, b"{}")

    def log_message(self, format: str, *arguments: Any) -> None:
        """Cargo says what it asks for."""


if __name__ == "__main__":
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    print(f"sparse+http://127.0.0.1:{server.server_port}/index/", flush=True)
    server.serve_forever()
