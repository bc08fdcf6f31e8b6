PYTHON ?= python3
PORT ?= 8000
# The environment for the tests, more requirements for it, and arguments for pytest.
VENV ?= .venv-test
WITH ?=
ARGS ?=

.PHONY: demo test lint bench soak

demo: .venv-demo/installed
	@.venv-demo/bin/python manage.py demo --port $(PORT)

test: $(VENV)/installed
	$(VENV)/bin/python -m pytest $(ARGS)

lint: $(VENV)/installed
	$(VENV)/bin/python -m pip install --quiet --editable '.[lint]' $(WITH)
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports --no-cache
	$(VENV)/bin/python manage.py makemigrations --check --dry-run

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

.venv-bench/installed: pyproject.toml
	$(call install,--editable '.[example]' 'celery[redis]' -r tests/benchmarks/requirements.txt)

.venv-peers/installed: tests/benchmarks/requirements.txt
	$(call install,-r $< contentful-webhook-receiver django-tasks django-tasks-db)
