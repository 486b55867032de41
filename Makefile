PREFIX := $(CURDIR)/.conda
CONDA := $(firstword $(foreach tool,micromamba mamba conda,$(shell command -v $(tool))))
STAMP := $(PREFIX)/.fem-oed-installed
export PATH := $(PREFIX)/bin:$(PATH)

.PHONY: env demo test lint

env: $(STAMP)

$(STAMP): environment.yml
	@test -n "$(CONDA)" || { echo "Install micromamba, mamba or conda first." >&2; exit 1; }
	$(CONDA) env $(if $(wildcard $(PREFIX)/conda-meta),update,create --yes) --quiet --prefix "$(PREFIX)" --file environment.yml
	"$(PREFIX)/bin/python" -m compileall -q fem_oed
	touch "$@"

demo: env
	MPIEXEC_TIMEOUT=600 "$(PREFIX)/bin/mpirun" -n 2 python demos/advdiff2d.py

test: env
	"$(PREFIX)/bin/python" -m pytest -q

lint: env
	"$(PREFIX)/bin/ruff" check .
	"$(PREFIX)/bin/ruff" format --check .
	"$(PREFIX)/bin/mypy"
