"""The official clients, through Envoy and Weir, against a stand-in for both vendors' servers."""

import contextlib
import gzip
import json
import sys
import threading
import time
import urllib.request
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import anthropic
import openai

ENVOY, UPSTREAM, WEIR = sys.argv[1:]
MESSAGES = [{"role": "user", "content": "Hello"}]


def answers(path, request, used):
    """The whole answer, and its events."""
    usage = {"input_tokens": used, "output_tokens": 500}
    if path == "/v1/chat/completions":
        usage = {"prompt_tokens": used, "completion_tokens": 500}
        events = [{"choices": [{"index": 0, "delta": {"content": "Hi"}}], "usage": None}]
        if request.get("stream_options", {}).get("include_usage"):
            events.append({"choices": [], "usage": usage})
        return {"choices": [], "usage": usage}, [*events, "[DONE]"]
    if path == "/v1/responses":
        whole = {"output": [], "instructions": "x" * 50_000, "usage": usage}
        return whole, [{"type": "response.created", "response": {}}, {"type": "response.completed", "response": whole}]
    start = {"type": "message_start", "message": {"content": [], "usage": {**usage, "output_tokens": 1}}}
    end = {"type": "message_delta", "delta": {}, "usage": {"output_tokens": 500}}
    return {"content": [], "usage": usage}, [start, end, {"type": "message_stop"}]


class StandIn(BaseHTTPRequestHandler):
    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["content-length"])))
        whole, events = answers(self.path, request, int(self.headers.get("x-input-tokens", 1000)))
        self.send_response(200)
        if request.get("stream"):
            self.send_header("content-type", "text/event-stream; charset=utf-8")
            self.end_headers()
            for event in events:
                name = f"event: {event['type']}\n" if "type" in event else ""
                self.wfile.write(f"{name}data: {event if event == '[DONE]' else json.dumps(event)}\n\n".encode())
            return
        body = json.dumps(whole).encode()
        if "gzip" in self.headers.get("accept-encoding", ""):
            body = gzip.compress(body)
            self.send_header("content-encoding", "gzip")
        self.send_header("content-type", "application/json")
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


def await_spent(key, dollars):
    for _ in range(500):
        with urllib.request.urlopen(f"http://{WEIR}/v1/usage?domain=llm&api_key={key}") as usage:
            spent = json.load(usage)["limits"][0]["used"]
        if spent == dollars:
            return
        time.sleep(0.02)
    raise AssertionError(f"{key} has spent {spent}, not {dollars}")


def caller(api, key, statuses):
    vendor = anthropic if api == "messages" else openai
    hooks = {"response": [lambda response: statuses.append(response.status_code)]}
    options = {"api_key": key, "http_client": vendor.DefaultHttpxClient(event_hooks=hooks, trust_env=False)}
    if api == "messages":
        create = anthropic.Anthropic(base_url=f"http://{ENVOY}", **options).messages.create
        return lambda **more: create(model="large", max_tokens=600, messages=MESSAGES, **more)
    client = openai.OpenAI(base_url=f"http://{ENVOY}/v1", **options)
    if api == "chat":
        return lambda **more: client.chat.completions.create(model="large", messages=MESSAGES, **more)
    return lambda **more: client.responses.create(model="large", input="Hello", **more)


host, port = UPSTREAM.split(":")
threading.Thread(target=ThreadingHTTPServer((host, int(port)), StandIn).serve_forever, daemon=True).start()

for api in ["chat", "responses", "messages"]:
    call = caller(api, api, [])
    assert call().usage
    await_spent(api, "0.0105")
    assert list(call(stream=True))
    await_spent(api, "0.021")

# The usual loop reads the first choice of every chunk, and the usage event has none.
call = caller("chat", "loop", [])
assert [chunk.choices[0].delta.content for chunk in call(stream=True)] == ["Hi"]
assert list(call(stream=True, stream_options={"include_usage": True}))[-1].usage.completion_tokens == 500
await_spent("loop", "0.021")

for api in ["chat", "messages"]:
    # This takes more than the minute's tokens, so the next call must wait a little.
    statuses = []
    call = caller(api, f"busy-{api}", statuses)
    call(extra_headers={"x-input-tokens": "40000"})
    call()
    assert statuses == [200, 429, 200], statuses

    statuses = []
    call = caller(api, f"spent-{api}", statuses)
    call(extra_headers={"x-input-tokens": "40000000"})
    # The tokens of the minute refuse first, and each model has its own.
    for model in ["large", "small"]:
        with contextlib.suppress(openai.APIStatusError, anthropic.APIStatusError):
            call(extra_body={"model": model})
    assert statuses == [200, 429, 402], statuses
