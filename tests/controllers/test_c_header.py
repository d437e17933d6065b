"""The C header, compiled as C and as C++, against `Controller.step`."""

import shutil
import subprocess

import jax
import numpy as np
import pytest

from rhpg_jax._controllers.labels import Labels
from tests.controllers.examples import (
    CART,
    cart_controller,
    learnt_controller,
    random_model,
    tracking_controller,
    without_noise,
)

STRICT = ["-Wall", "-Wextra", "-Werror", "-pedantic", "-Wconversion", "-Wdouble-promotion", "-Wshadow"]
LANGUAGES = {"c": ["cc", "-std=c99"], "c++": ["c++", "-std=c++11", "-x", "c++"]}
STEPS = 1000
# Closes the loop in C. The plant's numbers and the noise in each output come from the standard input.
LOOP = """
static void run_NAME(void) {
    double A[N][N + M + 1], C[P][N + 1], x[N] = {0}, next[N];
    NAME_real y[P], u[M];
    NAME_state state;
    for (int i = 0; i < N; i++) for (int j = 0; j <= N + M; j++) A[i][j] = number();
    for (int i = 0; i < P; i++) for (int j = 0; j <= N; j++) C[i][j] = number();
    for (int t = 0; t < STEPS; t++) {
        for (int i = 0; i < P; i++) {
            double sum = C[i][N] + number();
            for (int j = 0; j < N; j++) sum += C[i][j] * x[j];
            y[i] = (NAME_real)sum;
        }
        if (t == 0) NAME_reset(&state, y);
        if (t == 900) NAME_reset(&state, NULL);
        CHANGE
        NAME_step(&state, y, u);
        for (int i = 0; i < N; i++) {
            next[i] = A[i][N + M];
            for (int j = 0; j < N + M; j++) next[i] += A[i][j] * (j < N ? x[j] : (double)u[j - N]);
        }
        for (int i = 0; i < N; i++) x[i] = next[i];
        for (int i = 0; i < M; i++) printf("%.17g ", (double)u[i]);
    }
    printf("\\n");
}
"""
NUMBER = 'static double number(void) { double value; return scanf("%lf", &value) == 1 ? value : 0; }\n'


def compile_and_run(source, folder, language, numbers=""):
    compiler, *options = LANGUAGES[language]
    if shutil.which(compiler) is None:
        pytest.skip(f"needs {compiler}")
    (folder / "main.c").write_text(source)
    built = subprocess.run([compiler, *options, *STRICT, "main.c", "-o", "main"], cwd=folder, capture_output=True)
    assert built.returncode == 0, built.stderr.decode()
    return subprocess.run([folder / "main"], input=numbers, capture_output=True, text=True, check=True).stdout


def every_kind():
    """Name -> controller and model."""
    kinds = {kind: cart_controller(kind) for kind in ("state", "window", "lqg")}
    kinds |= {f"{kind}_limited": (controller.limited(-1, 1), model) for kind, (controller, model) in kinds.items()}
    gain, whole_state = learnt_controller(*CART, np.eye(2))._with(feedforward=np.ones(1)), kinds["state"][1]
    kinds |= {"gain": (gain, whole_state), "gain_limited": (gain.limited(None, 0.2), whole_state)}
    model = random_model(5)
    model = without_noise(0.8 * model.A / np.abs(np.linalg.eigvals(model.A)).max(), model.B, model.C)
    kinds["wide_window"] = learnt_controller(*model[:3], 3, np.eye(2)).limited(-0.5, [0.5, None]), model
    model = model._replace(drift=np.ones(3), offset=np.ones(2))
    kinds["wide_lqg"] = tracking_controller(model)[0].limited([-1, None], [1, 2]), model
    return kinds


def inputs_in_python(controller, model, noise):
    x, inputs = np.zeros(len(model.A)), []
    for t, error in enumerate(noise):
        y = model.C @ x + model.offset + error
        if t in (0, 900):
            memory = controller.reset(None if t else y)
        memory, u = controller.step(memory, y, 10 if controller._wiring.sums and 300 <= t < 900 else None)
        x = model.A @ x + model.B @ u + model.drift
        inputs.append(u)
    return np.ravel(inputs)


@pytest.fixture(scope="module")
def cases():
    rng = np.random.default_rng(0)
    noises = {name: (*pair, 0.01 * rng.normal(size=(STEPS, len(pair[1].C)))) for name, pair in every_kind().items()}
    return {name: (*case, inputs_in_python(*case)) for name, case in noises.items()}


@pytest.mark.parametrize("language", ["c", pytest.param("c++", marks=pytest.mark.slow)])
@pytest.mark.parametrize(("dtype", "tolerance"), [("double", 1e-10), ("float", 1e-3)])
def test_it_matches_step_in_closed_loop(cases, tmp_path, language, dtype, tolerance):
    source, numbers = "#include <stdio.h>\n" + NUMBER, []
    for name, (controller, model, noise, _) in cases.items():
        controller.to_c(tmp_path / f"{name}.h", dtype=dtype)
        change = "".join(f"if (t == 300) state.setpoint[{j}] = 10;\n" for j in range(controller._wiring.sums))
        sizes = {"N": len(model.A), "M": model.B.shape[1], "P": len(model.C), "STEPS": STEPS}
        loop = LOOP.replace("NAME", name).replace("CHANGE", change)
        enum = ", ".join(f"{key} = {value}" for key, value in sizes.items())
        source += f'#include "{name}.h"\n' * 2 + loop.replace("(void) {", f"(void) {{ enum {{ {enum} }};")
        tables = np.column_stack([model.A, model.B, model.drift]), np.column_stack([model.C, model.offset]), noise
        numbers += [repr(number) for table in tables for number in table.ravel().tolist()]
    source += "int main(void) { " + "".join(f"run_{name}(); " for name in cases) + "return 0; }\n"
    lines = compile_and_run(source, tmp_path, language, " ".join(numbers)).splitlines()
    for line, (name, (*_, expected)) in zip(lines, cases.items(), strict=True):
        found = np.array(line.split(), float)
        np.testing.assert_allclose(found, expected, atol=tolerance * np.abs(expected).max(), rtol=0, err_msg=name)


@pytest.mark.parametrize("language", LANGUAGES)
def test_names_stay_text(tmp_path, language):
    names = "*/ #error out /*", "a\n#error line\r??/", "/*/ \\", "T in °C, $5 @ 1 \u202e\0\udc80"
    controller = tracking_controller(random_model(0), Labels(names[:2], names[2:], dt=0.25))[0]
    controller.to_c(tmp_path / "2nd try-é.h")
    source = '#include "2nd try-é.h"\nint main(void) { return CONTROLLER_2ND_TRY_INPUTS - 2; }\n'
    compile_and_run(source, tmp_path, language)
    text = (tmp_path / "2nd try-é.h").read_text(encoding="utf-8")
    assert 'y[1] is "T in °C, $5 @ 1' in text and "every 0.25 s" in text and "#include" not in text


def test_extreme_numbers_compile_as_floats(tmp_path):
    controller = learnt_controller(*CART, np.eye(2))._with(K=np.array([[1e-60, 1e30]])).limited(-1e300, 1e16)
    controller.to_c(tmp_path / "x.h", name="int", dtype="float")
    compile_and_run('#include "x.h"\nint main(void) { return INT_OUTPUTS - 2; }\n', tmp_path, "c")


def test_bad_input_names_the_cause_and_loses_nothing(tmp_path):
    controller, path = learnt_controller(*CART, np.eye(2)), tmp_path / "cart.h"
    runs = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), controller)
    for call, complaint in [
        (lambda: controller.to_c(tmp_path / "cart.txt"), "must end in .h"),
        (lambda: controller.to_c(path, name="my cart"), "name must be a letter"),
        (lambda: controller.to_c(path, dtype="half"), "dtype must be"),
        (lambda: controller._with(K=np.nan * controller.K).to_c(path), "NaN"),
        (lambda: controller._with(K=1e60 * controller.K).to_c(path, dtype="float"), "too large for a float"),
        (lambda: runs.to_c(path), "each of the runs"),
    ]:
        with pytest.raises(ValueError, match=complaint):
            call()
    assert not list(tmp_path.iterdir())
    path.write_text("mine")
    with pytest.raises(FileExistsError):
        controller.to_c(path)
    assert path.read_text() == "mine"
    controller.to_c(path, overwrite=True)
    assert "cart_step" in path.read_text()


def test_a_float_stays_within_the_limits_as_they_were_given(tmp_path):
    learnt_controller(*CART, np.eye(2)).limited(-0.1, 0.1).to_c(tmp_path / "x.h", dtype="float")
    source = '#include "x.h"\nint main(void) { return (double)x_high[0] > 0.1 || (double)x_low[0] < -0.1; }\n'
    compile_and_run(source, tmp_path, "c")
