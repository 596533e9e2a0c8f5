"""Decides, settles, and reads the usage stream and the ledger; then asks as Envoy does."""

import os
import sys
from decimal import Decimal

import grpc
from envoy.extensions.common.ratelimit.v3.ratelimit_pb2 import RateLimitDescriptor
from envoy.service.ratelimit.v3 import rls_pb2, rls_pb2_grpc
from weir.v1 import weir_pb2, weir_pb2_grpc

KEY = "python-example"


def use_weir(channel: grpc.Channel) -> None:
    weir = weir_pb2_grpc.WeirStub(channel)
    updates = weir.WatchUsage(weir_pb2.WatchUsageRequest(attributes={"api_key": KEY}), timeout=30)
    next(updates)  # The first update says that watching has begun.

    attributes = {"api_key": KEY, "endpoint": "/v1/candles", "rows_requested": "500"}
    decision = weir.Decide(weir_pb2.DecideRequest(domain="credits", attributes=attributes))
    if not decision.allowed:
        sys.exit(f"refused: {decision.message}")
    print("reserved", decision.cost)

    report = weir_pb2.SettleRequest(domain="credits", receipt=decision.receipt, status=200, measures={"rows": 100})
    print("settled", weir.Settle(report).cost)

    for event in (event for update in updates for event in update.events):
        print("event", event.route, event.cost)
        if event.settlement:
            break
    updates.cancel()


def read_ledger(channel: grpc.Channel, token: str) -> None:
    # A real consumer keeps `update.cursor`, starts from it next time, and skips ids that it has seen.
    request = weir_pb2.ReadLedgerRequest(domain="credits", cursor="")
    updates = weir_pb2_grpc.WeirStub(channel).ReadLedger(
        request, metadata=[("authorization", f"Bearer {token}")], timeout=30
    )
    records = (record for update in updates for record in update.records if record.HasField("usage"))
    print("ledger", sum(Decimal(record.usage.cost) for record in records))


def ask_as_envoy(channel: grpc.Channel) -> None:
    descriptor = RateLimitDescriptor(entries=[RateLimitDescriptor.Entry(key="api_key", value=KEY)])
    request = rls_pb2.RateLimitRequest(domain="per-key", descriptors=[descriptor])
    reply = rls_pb2_grpc.RateLimitServiceStub(channel).ShouldRateLimit(request, timeout=30)
    print("envoy", rls_pb2.RateLimitResponse.Code.Name(reply.overall_code), reply.statuses[0].limit_remaining)


if __name__ == "__main__":
    with grpc.insecure_channel(sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:8081") as connection:
        use_weir(connection)
        if admin_token := os.environ.get("WEIR_ADMIN_TOKEN"):
            read_ledger(connection, admin_token)
        ask_as_envoy(connection)
