site_name: django-cs-webhooks
# `make docs` builds this with Zensical, which reads the configuration format of MkDocs.
# Links name their files, so any static file server can serve the site.
use_directory_urls: false

theme:
  # The built site loads nothing from another host.
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [site.css]

plugins: [search]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

nav:
  - Home: index.md
  - tutorial.md
  - How-to guides:
      - how-to/keep-your-own-models.md
      - how-to/purge-a-cache.md
      - how-to/search-index.md
      - how-to/rebuild-once.md
      - how-to/write-back-loops.md
      - how-to/slow-receivers.md
      - how-to/test-receivers.md
      - how-to/authenticate.md
      - how-to/production-checklist.md
      - how-to/deploy.md
      - how-to/alerts.md
      - how-to/handle-an-outage.md
      - how-to/recover-missed-events.md
      - how-to/troubleshoot.md
      - how-to/upgrade.md
  - Explanation:
      - explanation/guarantees.md
      - explanation/outages.md
      - explanation/security.md
      - explanation/contentstack.md
      - explanation/published.md
      - explanation/reconcile.md
      - explanation/architecture.md
  - Reference:
      - reference/signals.md
      - reference/receivers.md
      - reference/event.md
      - reference/settings.md
      - reference/checks.md
      - reference/schedule.md
      - reference/runners.md
      - reference/commands.md
      - reference/admin.md
      - reference/models.md
      - reference/api.md
      - reference/reason-codes.md
      - reference/monitoring.md
      - reference/testing.md
      - reference/public-api.md
      - reference/glossary.md
      - reference/performance.md
  - contributing.md
