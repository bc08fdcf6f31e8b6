"""How late Contentstack's webhooks and answers are assumed to be, at the most."""

#: How long the CDN may go on serving the old state after a change.
CDN_LAG_SECONDS = 300
#: How far our clock and Contentstack's may differ.
CLOCK_SKEW_SECONDS = 60
#: Contentstack may send a webhook half an hour late, and then retries for a quarter of an hour.
WEBHOOK_DELAY_SECONDS = 45 * 60
