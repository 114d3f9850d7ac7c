"""Buckets on loopback, whose rights may cover only a prefix."""

import json
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit

from tests.runtime.services import S3Server


class S3Bucket(S3Server):
    """With rights on a prefix, S3 may deny a key that is missing, since it would reveal what a listing does."""

    url = "s3://shelf"
    allowed = ""

    def __init__(self):
        super().__init__()
        self.fs.makedirs("shelf", exist_ok=True)

    def reset(self, objects):
        self.allowed = ""
        for entry in self.fs.call_s3("list_objects_v2", Bucket="shelf").get("Contents", []):
            self.fs.call_s3("delete_object", Bucket="shelf", Key=entry["Key"])
        for key, content in objects.items():
            self.fs.call_s3("put_object", Bucket="shelf", Key=key, Body=content)

    def _answer(self, request, respond):
        key = request["PATH_INFO"].removeprefix("/shelf").lstrip("/")
        query = dict(parse_qsl(request["QUERY_STRING"], keep_blank_values=True))
        if not self.allowed or "delete" in query:
            return super()._answer(request, respond)
        if (key or query.get("prefix", "")).startswith(self.allowed):
            heads = []
            body = super()._answer(request, lambda *head: heads.append(head))
            if not heads[0][0].startswith("404"):
                respond(*heads[0])
                return body
        else:
            request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
        respond("403 Forbidden", [])
        return [] if request["REQUEST_METHOD"] == "HEAD" else [b"<Error><Code>AccessDenied</Code></Error>"]


class GoogleBucket(ThreadingHTTPServer):
    """As much of the JSON API of Google Cloud Storage as gcsfs uses for small objects."""

    url = "gs://shelf"
    allowed = ""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _GoogleHandler)
        self.objects = {}
        self.options = {"token": "anon", "project": "none", "endpoint_url": f"http://127.0.0.1:{self.server_port}"}
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def reset(self, objects):
        self.allowed = ""
        self.objects = dict(objects)

    def handle_error(self, *_):
        pass  # gcsfs drops requests that it no longer needs

    def close(self):
        self.shutdown()
        self.server_close()


class _GoogleHandler(BaseHTTPRequestHandler):
    def do_GET(self):
        bucket, name, query = self._asked()
        objects = self.server.objects
        if bucket != "shelf":
            return self._refuse(404)
        if not (name or query.get("prefix", "")).startswith(self.server.allowed):
            return self._refuse(403)
        if not name:
            return self._send(200, self._listing(query.get("prefix", ""), query.get("delimiter")))
        if name not in objects:
            return self._refuse(404)
        if self.command == "DELETE":
            del objects[name]
            return self._send(204, b"")
        if query.get("alt") != "media":
            return self._send(200, self._resource(name))
        first, last = self.headers.get("Range", "bytes=0-").removeprefix("bytes=").split("-")
        part = slice(int(first), int(last) + 1 if last else None) if first else slice(-int(last), None)
        return self._send(200, objects[name][part])

    do_DELETE = do_GET

    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        original, _, name = self._asked()[1].partition("/rewriteTo/b/shelf/o/")
        if name:
            content = self.server.objects[original]
        else:
            description, content = re.fullmatch(rb"(?s).*?\n\n(.*?)\n--.*?\n\n(.*)\n--[^\n]*--\s*", body).groups()
            name = json.loads(description)["name"]
        if not name.startswith(self.server.allowed):
            return self._refuse(403)
        self.server.objects[name] = content
        return self._send(200, self._resource(name) | {"done": True})

    def _asked(self):
        url = urlsplit(self.path)
        bucket, name = re.search(r"/b/([^/]*)(?:/o/?(.*))?", url.path).groups("")
        return bucket, unquote(name), dict(parse_qsl(url.query))

    def _listing(self, prefix, delimiter):
        names = sorted(name for name in list(self.server.objects) if name.startswith(prefix))
        deeper = {name for name in names if delimiter and "/" in name.removeprefix(prefix)}
        folders = sorted({name[: name.index("/", len(prefix)) + 1] for name in deeper})
        items = [self._resource(name) for name in names if name not in deeper]
        return {"kind": "storage#objects", "name": "shelf", "prefixes": folders, "items": items}

    def _resource(self, name):
        return {"bucket": "shelf", "name": name, "size": str(len(self.server.objects.get(name, b"")))}

    def _refuse(self, status):
        self._send(status, {"error": {"code": status, "message": self.responses[status][0]}})

    def _send(self, status, content):
        body = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.send_response(status)
        self.send_header("Content-Length", len(body))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass
