# Needs only make and Python 3.11 or newer. The first target to run builds .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: generated
generated:
	$(or $(wildcard $(BIN)/python),$(PYTHON)) tools/generate.py
