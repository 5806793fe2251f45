"""Timing, tables, and the choice of what to run."""

import time

import jax


def is_wanted(name, options):
    """Whether the name holds one of the texts of `--only`."""
    return any(text in name for text in options.only)


def compile_timed(fn, *arguments, xla_options=None):
    """The compiled function, and the seconds that tracing and compiling took."""
    jax.config.update("jax_enable_compilation_cache", False)  # a cache on disk would hide the cost
    began = time.perf_counter()
    compiled = jax.jit(fn).lower(*arguments).compile(xla_options)
    return compiled, time.perf_counter() - began


def race(contenders, *arguments, rounds=5):
    """Each function's output and best time. They take turns, so a slow spell hits all alike."""
    results = {}
    for _ in range(rounds):
        for name, fn in contenders.items():
            began = time.perf_counter()
            output = jax.block_until_ready(fn(*arguments))
            seconds = time.perf_counter() - began
            results[name] = output, min(seconds, results.get(name, (None, seconds))[1])
    return results


def rounded(number):
    """To three digits, or blank."""
    return "" if number is None else f"{float(f'{number:.3g}'):,.10g}"


def markdown_table(header, rows):
    first, *others = ("| " + " | ".join(map(str, row)) + " |" for row in [header, *rows])
    return "\n".join([first, "|---" * len(header) + "|", *others])


def print_table(header, rows):
    print(markdown_table(header, rows) + "\n", flush=True)
