"""Receives OTLP over HTTP and gRPC, with OpenTelemetry's own messages. Prints its ports, and then each span."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import grpc
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2 as messages
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2_grpc as service

printing = threading.Lock()


def plain(attributes):
    return {own.key: getattr(own.value, own.value.WhichOneof("value")) for own in attributes}


def show(request, protocol, key):
    for group in request.resource_spans:
        for span in (span for scope in group.scope_spans for span in scope.spans):
            ids = {"trace": span.trace_id.hex(), "id": span.span_id.hex(), "parent": span.parent_span_id.hex()}
            attributes = plain(group.resource.attributes) | plain(span.attributes)
            with printing:
                print(json.dumps({"name": span.name, "protocol": protocol, "key": key} | ids | attributes), flush=True)


class Grpc(service.TraceServiceServicer):
    def Export(self, request, context):
        show(request, "grpc", dict(context.invocation_metadata()).get("x-key"))
        return messages.ExportTraceServiceResponse()


class Http(BaseHTTPRequestHandler):
    def do_POST(self):
        assert self.path == "/v1/traces"
        body = self.rfile.read(int(self.headers["content-length"]))
        show(messages.ExportTraceServiceRequest.FromString(body), "http", self.headers["x-key"])
        self.send_response(200)
        self.send_header("content-length", "0")
        self.end_headers()

    def log_message(self, *_):
        pass


over_grpc, over_http = grpc.server(ThreadPoolExecutor()), ThreadingHTTPServer(("127.0.0.1", 0), Http)
service.add_TraceServiceServicer_to_server(Grpc(), over_grpc)
ports = {"grpc": over_grpc.add_insecure_port("127.0.0.1:0"), "http": over_http.server_port}
over_grpc.start()
print(json.dumps(ports), flush=True)
over_http.serve_forever()
