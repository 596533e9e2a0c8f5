"""Receives Weir's deliveries, and turns each usage record into a Stripe meter event."""

import json
import os
import sys
from datetime import datetime
from decimal import Decimal
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from typing import Any

import stripe
from standardwebhooks import Webhook, WebhookVerificationError

# Stripe's customer id for each of Weir's subjects.
CUSTOMERS: dict[str, str] = json.loads(Path(sys.argv[1]).read_text(encoding="utf-8-sig"))
BILLS_ESTIMATES = os.environ.get("BILL_ESTIMATES", "true").lower() != "false"
WEBHOOK = Webhook(os.environ["WEIR_WEBHOOK_SECRET"])
STRIPE = stripe.StripeClient(
    os.environ["STRIPE_API_KEY"], base_addresses={"api": os.environ.get("STRIPE_API_BASE", stripe.DEFAULT_API_BASE)}
)


def bill(event: dict[str, Any]) -> None:
    customer = CUSTOMERS.get(event.get("subject", ""))
    cost = Decimal(event["data"]["cost"])
    if not BILLS_ESTIMATES:
        cost -= Decimal(event["data"].get("estimated_cost", 0))
    # Millionths keep the cost exact in a whole number. A refund is below zero.
    value = int(cost.scaleb(6))
    if customer is None:
        print("not a customer:", event.get("subject"), flush=True)
    elif value != 0:
        STRIPE.v1.billing.meter_events.create(
            {
                "event_name": "weir_cost",
                "identifier": event["id"],
                "timestamp": int(datetime.fromisoformat(event["time"]).timestamp()),
                "payload": {"stripe_customer_id": customer, "value": str(value)},
            },
            # A record can be delivered twice, and Stripe then answers as it did the first time.
            {"idempotency_key": event["id"]},
        )


class Receiver(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        body = self.rfile.read(min(int(self.headers["content-length"]), 1 << 20))
        try:
            for event in WEBHOOK.verify(body, dict(self.headers)):
                if event["type"] == "weir.usage.v1":
                    bill(event)
            self.send_response(204)
        except WebhookVerificationError:
            self.send_response(401)
        except stripe.StripeError as error:
            print("Stripe has refused, and Weir will send it again:", error, flush=True)
            self.send_response(503)
        self.end_headers()


HTTPServer(("127.0.0.1", int(os.environ.get("PORT", "9000"))), Receiver).serve_forever()
