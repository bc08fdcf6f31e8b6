"""Making up, reading and sending bodies, for `cs_webhooks_send` and the testing helpers."""
