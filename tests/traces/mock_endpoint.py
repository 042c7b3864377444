"""A chat endpoint on loopback, whose replies a test scripts."""

import json
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace


def completion(content, finish_reason="stop", tokens=30, **fields):
    message = {"role": "assistant", "content": content, **fields}
    choice = {"index": 0, "message": message, "finish_reason": finish_reason}
    return 200, {"choices": [choice], "usage": {"total_tokens": tokens}}, {}


def failure(status, message="No.", **headers):
    return status, {"error": {"message": message}}, headers


@contextmanager
def endpoint(respond):
    """`respond(question, count)` gives the status, the body and the headers of a question's request number `count`."""
    requests = []
    lock = threading.Lock()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            question = body["messages"][0]["content"].partition("\n\n")[0]
            with lock:
                count = sum(earlier.question == question for earlier in requests)
                key = self.headers["Authorization"]
                requests.append(SimpleNamespace(question=question, body=body, key=key, time=time.monotonic()))
            answer = respond(question, count) if self.path == "/v1/chat/completions" else failure(404)
            if answer is None:
                return self.connection.close()
            status, reply, headers = answer
            data = (reply if isinstance(reply, str) else json.dumps(reply)).encode()
            self.send_response(status)
            for name, value in (headers | {"Content-Type": "application/json", "Content-Length": len(data)}).items():
                self.send_header(name.replace("_", "-"), str(value))
            self.end_headers()
            self.wfile.write(data)

        def log_message(self, *args):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        # A client that gives up hangs up in the middle of a reply.
        server.handle_error = lambda *_: None
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/v1", requests
        finally:
            server.shutdown()
