"""The one way to make a plan: market, margins, devices and envelopes."""
