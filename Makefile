PREFIX := $(CURDIR)/.conda
# The redirection makes Make before 4.3 ask a shell, and not look for a program named `command`.
CONDA := $(firstword $(foreach tool,micromamba mamba conda,$(shell command -v $(tool) 2>/dev/null)))
STAMP := $(PREFIX)/.fem-oed-installed
export PATH := $(PREFIX)/bin:$(PATH)
# As variables, since `env update` takes different flags in each tool. Strict priority keeps out
# the packages of any other channel that the user has configured.
export CONDA_ALWAYS_YES := true
export MAMBA_ALWAYS_YES := true
export CONDA_CHANNEL_PRIORITY := strict

.PHONY: env demo test test-slow lint

env: $(STAMP)

$(STAMP): environment.yml
	@test -n "$(CONDA)" || { echo "Install micromamba, mamba or conda first." >&2; exit 1; }
	$(CONDA) env $(if $(wildcard $(PREFIX)/conda-meta),update,create) --quiet --prefix "$(PREFIX)" --file environment.yml
	"$(PREFIX)/bin/python" -m compileall -q fem_oed
	touch "$@"

demo: env
	MPIEXEC_TIMEOUT=600 "$(PREFIX)/bin/mpirun" -n 2 python demos/advdiff2d.py

test: MARKED := not slow
test-slow: MARKED := slow
test test-slow: env
	"$(PREFIX)/bin/python" -m pytest -q -m "$(MARKED)" -n 2 --dist loadfile --ignore tests/test_ranks.py
	"$(PREFIX)/bin/python" -m pytest -q -m "$(MARKED)" tests/test_ranks.py

lint: env
	"$(PREFIX)/bin/ruff" check .
	"$(PREFIX)/bin/ruff" format --check .
	"$(PREFIX)/bin/mypy"
