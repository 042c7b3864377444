PYTHON ?= python3
VENV ?= .venv
DEVICE ?= cpu
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test test-kills lint clean

demo: $(VENV)/.installed
	$(BIN)/latent-cot demo $(ARGS)

test: $(VENV)/.developing
	DEVICE=$(DEVICE) $(BIN)/python -m pytest --numprocesses 2 --dist loadgroup --durations 12 $(ARGS)

test-kills: $(VENV)/.developing
	KILLS=100 $(BIN)/python -m pytest tests/training/test_checkpoints.py -k kill_9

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
