# Every target but the image's first sets up .venv. To choose its DOLFINx: make setup DOLFINX=conda, or =wheel
# Paths are relative, so the checkout's own path may hold spaces.
# conda's C compiler is in .venv/bin, and is looked for on the PATH.
PY := PATH="$$PWD/.venv/bin:$$PATH" .venv/bin/python
WORKERS ?= 2

# Packages from outside .venv would shadow the pinned ones.
unexport PYTHONPATH PYTHONHOME

.PHONY: demo test verify lint docs pictures bench image image-check setup

demo: setup
	mkdir -p demo
	cp subdiffx/examples/moving-source.toml demo/
	$(PY) -m subdiffx run demo/moving-source.toml --output demo --overwrite
	@echo "Look at demo/overview.png, or open demo/solution.xdmf in ParaView."

test: setup
	OMP_NUM_THREADS=1 $(PY) -m pytest -n $(WORKERS) $(TESTS)

# The long statistical runs whole, of which `make test` takes a seeded sample.
verify: setup
	SUBDIFFX_VERIFY=1 OMP_NUM_THREADS=1 $(PY) -m pytest -n $(WORKERS) -m statistical --timeout=7200 -rP $(TESTS)

# Building the site is part of the lint: it fails on a broken link.
lint: docs
	$(PY) -m ruff check .
	$(PY) -m ruff format --check .
	$(PY) -m mypy
	.venv/bin/lint-imports --no-cache

docs: setup
	NO_MKDOCS_2_WARNING=1 $(PY) -m mkdocs build
	@echo "Open build/site/index.html. For the search, serve it: .venv/bin/python -m mkdocs serve"

# Runs the examples and the tutorial, and rewrites their pictures and docs/tutorial.md.
pictures: setup
	$(PY) scripts/pictures.py

bench: setup
	$(PY) -m benchmarks

# scripts/image.sh lists the options.
image:
	@bash scripts/image.sh build

image-check:
	@bash scripts/image.sh check

setup:
	@bash scripts/setup.sh
