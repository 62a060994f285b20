"""A NARX model as the source of a simulator: the function of one step, and the loop that feeds it lags."""

from steroid._core.arguments import one_of
from steroid._decouple.code import in_a_comment
from steroid._decouple.result import Decoupling
from steroid._sysid.recursion import Lags

_C = """\
{step}
/* u has `steps` rows of the inputs: {inputs}
   y has as many of the outputs: {outputs}
   Its first `given` rows, at least {needed}, are initial values. The others are filled in. */
void simulate(const double *u, double *y, long steps, long given)
{{
    /* Each regressor's channel and delay. The first {fed} are outputs. */
    static const int channels[{count}] = {{{channels}}};
    static const int delays[{count}] = {{{delays}}};
    double regressors[{count}];
    long t;
    int k;
    for (t = given; t < steps; t++) {{
        for (k = 0; k < {count}; k++) {{
            long then = t > delays[k] ? t - delays[k] : 0;
            regressors[k] = k < {fed} ? y[then * {o} + channels[k]] : u[then * {i} + channels[k]];
        }}
        decoupled(regressors, y + t * {o});
    }}
}}
"""
_MATLAB = """\
function y = simulate(u, initial)
% u has a row for each step, of the inputs: {inputs}
% initial has at least {needed} rows, of the outputs: {outputs}
    % Each regressor's channel and delay. The first {fed} are outputs.
    channels = 1 + [{channels}];
    delays = [{delays}];
    y = zeros(size(u, 1), {o});
    y(1:size(initial, 1), :) = initial;
    regressors = zeros(1, {count});
    for t = size(initial, 1) + 1:size(u, 1)
        for k = 1:{count}
            if k <= {fed}
                regressors(k) = y(t - delays(k), channels(k));
            else
                regressors(k) = u(max(t - delays(k), 1), channels(k));
            end
        end
        y(t, :) = decoupled(regressors);
    end
end

{step}"""
_PYTHON = """\
{step}

def simulate(u, initial):
    # u has a row for each step, of the inputs: {inputs}
    # initial has at least {needed} rows, of the outputs: {outputs}
    # A row of one number may be that number. The result is a list of rows.
    inputs, y = ([list(row) if hasattr(row, "__len__") else [row] for row in rows] for rows in (u, initial))
    # Each regressor's channel and delay. The first {fed} are outputs.
    lags = list(zip([{channels}], [{delays}]))
    for t in range(len(y), len(inputs)):
        fed = [y[t - delay][channel] for channel, delay in lags[:{fed}]]
        driven = [inputs[max(t - delay, 0)][channel] for channel, delay in lags[{fed}:]]
        y.append(decoupled(fed + driven))
    return y
"""
_TEMPLATES = {"c": _C, "matlab": _MATLAB, "python": _PYTHON}


def simulator(
    language: str,
    step: Decoupling,
    fed: Lags,
    driven: Lags,
    inputs: tuple[str, ...],
    outputs: tuple[str, ...],
) -> str:
    return _TEMPLATES[one_of(language, "language", _TEMPLATES)].format(
        step=step.to_code(language),
        inputs=in_a_comment(inputs),
        outputs=in_a_comment(outputs),
        channels=", ".join(map(str, [*fed.channels, *driven.channels])),
        delays=", ".join(map(str, [*fed.delays, *driven.delays])),
        count=len(step.variables),
        fed=len(fed.delays),
        needed=fed.longest,
        i=len(inputs),
        o=len(outputs),
    )
