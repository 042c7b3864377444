PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test lint clean

demo: $(VENV)/.installed
	$(BIN)/latent-cot demo $(ARGS)

test: $(VENV)/.developing
	$(BIN)/python -m pytest --numprocesses 2 --dist loadgroup --durations 12 $(ARGS)

lint: $(VENV)/.developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

clean:
	rm -rf $(VENV) build dist *.egg-info

$(VENV)/.installed: setup.cfg constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --editable .
	touch $@

# After torch, which DeepSpeed's build reads.
$(VENV)/.developing: $(VENV)/.installed
	$(INSTALL) --editable ".[dev,deepspeed]"
	touch $@
