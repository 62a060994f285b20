"""A model as the source of one function. Its numbers stand in three tables, and its names in a comment."""

import re
from collections.abc import Sequence

import numpy as np

from steroid._core.arguments import one_of
from steroid._core.arrays import HostArray
from steroid._decouple.branches import Branches
from steroid._decouple.formulas import stages

_C = """\
/* Inputs u: {names} */
void decoupled(const double *u, double *f)
{{
    static const double input_map[{r}][1 + {n}] = {{
{input_map}
    }};
    static const double branches[{r}][1 + {degree}] = {{
{branches}
    }};
    static const double output_map[{o}][1 + {n} + {r}] = {{
{output_map}
    }};
    double x[1 + {n} + {r}] = {{1}}; /* one, the inputs, and the branches */
    int i, k;
    for (i = 0; i < {n}; i++) x[1 + i] = u[i];
    for (i = 0; i < {r}; i++) {{
        double z = 0, g = 0;
        for (k = 0; k <= {n}; k++) z += input_map[i][k] * x[k];
        for (k = {degree}; k >= 0; k--) g = g * z + branches[i][k];
        x[1 + {n} + i] = g;
    }}
    for (i = 0; i < {o}; i++) {{
        f[i] = 0;
        for (k = 0; k <= {n} + {r}; k++) f[i] += output_map[i][k] * x[k];
    }}
}}
"""
_MATLAB = """\
function f = decoupled(u)
% Inputs, one point in each row of u: {names}
    input_map = [
{input_map}
    ];
    branches = [
{branches}
    ];
    output_map = [
{output_map}
    ];
    x = [ones(size(u, 1), 1), u];
    z = x * input_map.';
    g = zeros(size(z));
    for k = size(branches, 2):-1:1
        g = g .* z + branches(:, k).';
    end
    f = [x, g] * output_map.';
end
"""
_PYTHON = """\
def decoupled(u):
    # Inputs u: {names}
    input_map = [
{input_map}
    ]
    branches = [
{branches}
    ]
    output_map = [
{output_map}
    ]
    x, values = [1.0, *u], []
    for row, coefficients in zip(input_map, branches):
        z, g = sum(a * b for a, b in zip(row, x, strict=True)), 0.0
        for coefficient in reversed(coefficients):
            g = g * z + coefficient
        values.append(g)
    return [sum(a * b for a, b in zip(row, x + values)) for row in output_map]
"""
_LANGUAGES = {"c": (_C, "{{{}}},"), "matlab": (_MATLAB, "{}"), "python": (_PYTHON, "[{}],")}  # and a row


def source(language: str, branches: Branches, linear_map: HostArray, variables: Sequence[str]) -> str:
    template, row = _LANGUAGES[one_of(language, "language", _LANGUAGES)]
    input_map, series, output_map = stages(branches, linear_map)
    if not branches.length:  # C has no empty arrays, so one branch is zero
        input_map = np.zeros((1, 1 + len(variables)))
        series = np.zeros((1, 1))
        output_map = np.pad(output_map, ((0, 0), (0, 1)))

    def written(table: HostArray) -> str:
        return "\n".join(8 * " " + row.format(", ".join(map(repr, numbers))) for numbers in table.tolist())

    return template.format(
        names=in_a_comment(variables),
        input_map=written(input_map),
        branches=written(series),
        output_map=written(output_map),
        n=len(variables),
        r=len(series),
        o=len(output_map),
        degree=series.shape[1] - 1,
    )


def in_a_comment(names: Sequence[str]) -> str:
    """No character is left that could end a comment, go on to the next line, or declare an encoding."""
    return ", ".join(re.sub(r"[^A-Za-z0-9_()\[\]+\-, ]", "_", name) for name in names)
