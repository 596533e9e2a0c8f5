"""Checks one delivery with the official packages, and prints its events' types. Arguments: the secret and a file."""

import json
import sys
from pathlib import Path

from cloudevents.core.formats.json import JSONFormat
from cloudevents.core.v1.event import CloudEvent
from standardwebhooks import Webhook

head, body = Path(sys.argv[2]).read_text().split("\n\n", 1)
headers = dict(line.split(": ", 1) for line in head.splitlines()[1:])
assert headers["content-type"] == "application/cloudevents-batch+json"
for fields in Webhook(sys.argv[1]).verify(body, headers):
    event = JSONFormat().read(CloudEvent, json.dumps(fields))
    assert event.get_id() == fields["id"] and event.get_subject() == event.get_data()["subject"]
    print(event.get_type())
