PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs check test-clients test-lowest benchmarks results

demo: .venv/.with-agents  ## solve, train PPO, and score it beside the optimum and the rules
	$(BIN)/chlamydia compare --agents ppo --scenarios balanced --seeds 1 --out runs/demo
	@echo "The learning curve and the two policies are in runs/demo/figures/balanced/ppo.png"

test: .venv/.with-dev
	$(BIN)/pytest -q --numprocesses 2 --dist worksteal

lint: .venv/.with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

docs: .venv/.with-dev  ## the manual and the reference, into site/
	$(BIN)/mkdocs build --strict

check: lint docs test

test-clients: .venvs/clients/.installed .venvs/d3rlpy/.installed .venvs/gymnax/.installed  ## other libraries, and installs
	.venvs/clients/bin/pytest -q -m clients tests/clients tests/test_docs.py
	.venvs/clients/bin/pytest -q tests/baselines/views/test_gymnasium_wrappers.py -k 'Resize or Video'
	.venvs/gymnax/bin/pytest -q -m 'not d3rlpy' tests/env/test_gymnax.py
	.venvs/d3rlpy/bin/pytest -q -m d3rlpy tests/clients/test_d3rlpy.py tests/test_docs.py

test-lowest: .venvs/lowest/.installed  ## on the lowest versions that pyproject.toml allows
	.venvs/lowest/bin/pytest -q --numprocesses 2 tests/env tests/baselines/solver \
		tests/compatibility/test_seeded_episodes.py
	rm -rf .venvs/lowest/runs
	.venvs/lowest/bin/chlamydia compare --agents ppo,dqn --scenarios instance-1 --seeds 2 \
		--steps 100000 --out .venvs/lowest/runs

benchmarks: .venv/.with-dev  ## timings: run them on an idle machine
	$(BIN)/python benchmarks/solver_speed.py
	$(BIN)/python benchmarks/evaluator_speed.py
	$(BIN)/python benchmarks/true_values_speed.py
	$(BIN)/python benchmarks/env_speed.py
	$(BIN)/python benchmarks/jax_speed.py
	$(BIN)/python benchmarks/risk_and_data_speed.py
	$(BIN)/python benchmarks/against_release.py $(wildcard runs/published)

results: .venv/.with-agents  ## train the best known results, and update what is made from them
	$(BIN)/python benchmarks/publish.py runs/published

.venv/.with-%: pyproject.toml constraints.txt
	test -d $(BIN) || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e ".[$*]"
	touch $@

.venvs/lowest/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv --clear $(@D)
	$(PYTHON) .ci/lowest.py > $(@D)/lowest.txt
	$(@D)/bin/pip install --quiet -c constraints.txt -c $(@D)/lowest.txt -e ".[agents,test]"
	touch $@

.venvs/gymnax/.installed: pyproject.toml constraints.txt
	test -d $(@D)/bin || $(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet -c constraints.txt -e ".[jax,test]" "gymnax>=1"
	touch $@

.venvs/%/.installed: pyproject.toml constraints.txt
	test -d $(@D)/bin || $(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet -c constraints.txt -e ".[$*]"
	touch $@
