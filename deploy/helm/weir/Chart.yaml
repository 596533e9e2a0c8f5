apiVersion: v2
name: weir
description: Weighted rate limits, credits and caps for paid APIs
version: 0.2.0
appVersion: 0.2.0
