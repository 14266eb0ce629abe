PYTHON ?= python3

.PHONY: demo vision test test-compose test-install test-vision lint clean

# The demo has an environment of its own, so that it never waits for torch.
demo: .venv-demo/installed
	.venv-demo/bin/edgesteer demo $(ARGS)

vision: .venv-vision/installed
	.venv-vision/bin/python examples/vision/run.py $(ARGS)

test: .venv/installed
	.venv/bin/pytest -m "not compose and not install and not vision" --numprocesses 3 --dist loadfile $(ARGS)

test-compose: .venv/installed
	.venv/bin/pytest -m compose $(ARGS)

test-install: .venv/installed
	.venv/bin/pytest -m install $(ARGS)

test-vision: .venv/installed .venv-vision/installed
	.venv/bin/pytest -m vision tests/examples/test_vision.py $(ARGS)

lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports --no-cache

clean:
	rm -rf .venv .venv-demo .venv-vision

.venv-demo/installed: EXTRA = demo
.venv-demo/installed: COMPILE = --solver $(or $(SOLVER),exact)
.venv-vision/installed: EXTRA = grpc
.venv-vision/installed: MORE = --requirement examples/vision/requirements.txt
.venv-vision/installed: COMPILE = --solver exact
.venv-vision/installed: examples/vision/requirements.txt
.venv/installed: EXTRA = dev
.venv-demo/installed .venv-vision/installed .venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "edgesteer needs Python 3.11 or later: make PYTHON=python3.11")'
	@echo "Installing edgesteer[$(EXTRA)] into $(@D); the first time takes a few minutes" >&2
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --no-compile --editable '.[$(EXTRA)]' $(MORE)
	$(@D)/bin/edgesteer compile $(COMPILE)
	touch $@

# Python compiles each module on first use. That is quicker than compiling all of torch, provided it may keep the result.
unexport PYTHONDONTWRITEBYTECODE
