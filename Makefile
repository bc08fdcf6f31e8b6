PYTHON ?= python3
PORT ?= 8000
# The environment for the tests, more requirements for it, and arguments for pytest.
VENV ?= .venv-test
WITH ?=
ARGS ?=
# How many processes run the tests. Many tests wait for a server, so there are more than cores.
# `auto` is one for each core, and 0 runs the tests in pytest's own process.
JOBS ?= $(shell $(PYTHON) -c 'import os; print(os.cpu_count() + 2)')
# The server for `make test-postgres`. The tests create a database of their own on it.
POSTGRES_URL ?= postgres://127.0.0.1:5432/postgres

PYTEST = $(VENV)/bin/python -m pytest --numprocesses=$(JOBS) --dist=worksteal
QUICK = not (processes or example or heavy or slow or hypothesis)

.PHONY: demo test test-quick test-postgres lint docs bench soak

demo: .venv-demo/installed
	@.venv-demo/bin/python manage.py demo --port $(PORT)

test: $(VENV)/installed
	$(PYTEST) $(ARGS)

test-quick: $(VENV)/installed
	$(PYTEST) -m '$(QUICK) and not needs' $(ARGS)

test-postgres: $(VENV)/installed
	TEST_DATABASE_URL='$(POSTGRES_URL)' $(PYTEST) -m '$(QUICK) and (not needs or needs(service="postgresql"))' $(ARGS)

lint: $(VENV)/installed
	$(VENV)/bin/python -m pip install --quiet --editable '.[lint]' $(WITH)
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports --no-cache
	$(VENV)/bin/python manage.py makemigrations --check --dry-run

docs: .venv-docs/installed
	.venv-docs/bin/zensical build --strict --clean

bench: .venv-bench/installed .venv-peers/installed
	.venv-bench/bin/python -m tests.benchmarks --peers .venv-peers/bin/python $(ARGS)

soak: $(VENV)/installed
	$(VENV)/bin/python -m tests.soak $(ARGS)

define install
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check $(1)
	@touch $@
endef

.venv-demo/installed: pyproject.toml
	$(call install,--editable '.[example]')

$(VENV)/installed: pyproject.toml
	$(call install,--editable '.[test]' $(WITH))

.venv-docs/installed: pyproject.toml
	$(call install,--editable '.[docs]')

.venv-bench/installed: pyproject.toml
	$(call install,--editable '.[example]' 'celery[redis]' -r tests/benchmarks/requirements.txt)

.venv-peers/installed: tests/benchmarks/requirements.txt
	$(call install,-r $< contentful-webhook-receiver django-tasks django-tasks-db)
