"""A gRPC server with a unary call, a streaming call and the standard health service. Its messages are plain bytes.

Run it as `python model.py HOST:PORT`. It needs grpcio and grpcio-health-checking.
"""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

import grpc
from grpc_health.v1 import health, health_pb2_grpc

SITE = os.environ.get("SITE", "here")


def infer(picture, context):
    if not picture:
        context.abort(grpc.StatusCode.INVALID_ARGUMENT, "the picture is empty")
    return f"{SITE}: {len(picture)} bytes".encode()


def infer_each(pictures, context):
    for picture in pictures:
        yield infer(picture, context)


def serve(address):
    methods = {
        "Infer": grpc.unary_unary_rpc_method_handler(infer),
        "InferEach": grpc.stream_stream_rpc_method_handler(infer_each),
    }
    server = grpc.server(ThreadPoolExecutor(8), [grpc.method_handlers_generic_handler("example.Model", methods)])
    health_pb2_grpc.add_HealthServicer_to_server(health.HealthServicer(), server)
    server.add_insecure_port(address)
    server.start()
    server.wait_for_termination()


if __name__ == "__main__":
    serve(sys.argv[1])
