"""One PTX instruction as C. The semantics are those of NVIDIA's "Parallel Thread Execution ISA".

    add.s32 %r3, %r1, 4;    becomes    P__r3 = (s32)(((s32)P__r1) + ((s32)(4ul)));

What is not known here becomes a call that aborts, with the instruction's name, if it is reached.
"""

import re

_TYPES = {f"{kind}{bits}" for kind in "usb" for bits in (8, 16, 32, 64)} | {"f32", "f64", "pred"}
_SPECIAL = {f"%{name}.x": f"thread->{name}" for name in ("tid", "ntid", "ctaid", "nctaid")}
_SPECIAL |= {"%laneid": "(thread->tid & 31)", "WARP_SZ": "32"}
_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "xor": "^", "and": "&", "or": "|"}
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_COMPARISONS |= {"lo": "<", "ls": "<=", "hi": ">", "hs": ">="}
_ROUNDINGS = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
_FUNCTIONS = {"sqrt": "sqrt", "rsqrt": "1 / sqrt", "ex2": "exp2", "lg2": "log2"}
_FUNCTIONS |= {
    "sin": "sin",
    "cos": "cos",
    "fma": "fma",
    "abs": "fabs",
    "min": "fmin",
    "max": "fmax",
}
_ATOMICS = {
    "add": "old + {0}",
    "min": "old < {0} ? old : {0}",
    "max": "old > {0} ? old : {0}",
    "or": "old | {0}",
    "and": "old & {0}",
    "xor": "old ^ {0}",
    "exch": "{0}",
    "cas": "old == {0} ? {1} : old",
}


def c_name(name):
    return "P_" + re.sub(r"\W", "_", name)


def stored_as(kind):
    """Floats are moved by their bits."""
    return kind.replace("f", "u")


def _width(kind):
    return 8 if kind == "pred" else int(kind[1:])


def _elements(operand):
    return [element.strip() for element in operand.strip("{}").split(",")]


class Instruction:
    """``registers`` are the names without a percent sign that are declared as registers."""

    def __init__(self, text, registers):
        self._opcode, self._rest = [*text.split(None, 1), ""][:2]
        self._name, *self._modifiers = self._opcode.split(".")
        self._operands = [o.strip() for o in re.findall(r"\{[^}]*\}|[^,\s][^,]*", self._rest)]
        self._types = [modifier for modifier in self._modifiers if modifier in _TYPES]
        self._type, self._registers = self._types[-1] if self._types else "", registers

    def to_c(self):
        for translate in (self._control, self._memory, self._conversion, self._comparison):
            if code := translate():
                return code
        compute = self._float if self._type.startswith("f") else self._integer
        if self._type and "cc" not in self._modifiers and (code := compute()):
            return code
        return f'fail("{self._opcode}");'

    def bits(self, operand):
        if operand in _SPECIAL:
            return _SPECIAL[operand]
        if re.match("0[fd][0-9A-F]{8}", operand):
            return f"0x{operand[2:]}ul"
        if re.match(r"-?\d", operand):
            return f"({operand.rstrip('U')}ul)"
        is_register = operand[0] == "%" or operand in self._registers
        return c_name(operand) if is_register else f"((u64){c_name(operand)})"

    def _value(self, number, kind=None):
        kind, bits = kind or self._type, self.bits(self._operands[number])
        if kind == "pred":
            return f"({bits} & 1)"
        return f"as_{kind}({bits})" if kind[0] == "f" else f"(({kind}){bits})"

    def _sources(self):
        return [self._value(number) for number in range(1, len(self._operands))]

    def _result(self, expression, kind=None):
        kind = kind or self._type
        cast = f"of_{kind}" if kind[0] == "f" else "1 & " if kind == "pred" else f"({kind})"
        return f"{self.bits(self._operands[0])} = {cast}({expression});"

    def _address(self, number):
        base, _, offset = self._operands[number][1:-1].partition("+")
        return f"({self.bits(base.strip())} + ({offset or 0}l))"

    def _control(self):
        if self._name == "call":
            pattern = r"(?:\((\w+)\)\s*,)?\s*([\w$%]+)\s*,\s*\((.*?)\)"
            result, callee, arguments = re.match(pattern, self._rest, re.S).groups()
            names = [c_name(name) for name in re.findall(r"\w+", f"{arguments},{result or ''}")]
            if callee[0] == "%":
                return 'fail("an indirect call");'
            return f"{c_name(callee)}((void *[]){{{', '.join([*names, '0'])}}}, thread);"
        if self._name in ("activemask", "match"):  # each thread acts as a warp of its own
            return self._result("1u << (thread->tid & 31)", "u32")
        if self._name == "bra":
            return f"goto {c_name(self._operands[0])};"
        if self._opcode == "bar.warp.sync":
            return ";"
        fixed = {"ret": "return;", "exit": "return;", "bar": "thread->barrier();"}
        return (fixed | {"membar": "__sync_synchronize();"}).get(self._name)

    def _memory(self):
        name, operands = self._name, self._operands
        pointer = f"({'volatile ' * ('volatile' in self._modifiers)}{stored_as(self._type)} *)"
        if name in ("ld", "ldu"):
            loads = [
                f"{self.bits(register)} = ({pointer}address)[{number}];"
                for number, register in enumerate(_elements(operands[0]))
            ]
            return f"{{ u64 address = {self._address(1)}; {' '.join(loads)} }}"
        if name == "st":
            return " ".join(
                f"({pointer}{self._address(0)})[{number}] = {self.bits(register)};"
                for number, register in enumerate(_elements(operands[1]))
            )
        if name == "atom":
            kind = next(modifier for modifier in self._modifiers if modifier in _ATOMICS)
            updated = _ATOMICS[kind].format(self._value(2), self._value(-1))
            is_racy = "thread->has_races" if kind in ("or", "min") else "0"
            return self._result(f"UPDATE({self._type}, {self._address(1)}, {updated}, {is_racy})")
        return self._move() if name in ("mov", "cvta") else None

    def _move(self):
        targets, sources = map(_elements, self._operands)
        width = _width(self._type) // max(len(targets), len(sources))
        if len(sources) > 1:
            parts = [f"(u64)(u{width}){self.bits(s)} << {width * i}" for i, s in enumerate(sources)]
            return f"{self.bits(targets[0])} = {' | '.join(parts)};"
        return " ".join(
            f"{self.bits(target)} = (u{width})({self.bits(sources[0])} >> {width * number});"
            for number, target in enumerate(targets)
            if target != "_"
        )

    def _conversion(self):
        if self._name != "cvt" or len(self._types) != 2:
            return None
        target, value = self._types[0], self._value(1)
        for rounding in _ROUNDINGS.keys() & self._modifiers:
            value = f"{_ROUNDINGS[rounding]}({value})"
        if self._type[0] == "f" and target[0] != "f":  # PTX saturates, where C leaves it open
            highest = (1 << (_width(target) - (target[0] == "s"))) - 1
            lowest = -highest - 1 if target[0] == "s" else 0
            value = (
                f"isnan({value}) ? 0 : {value} >= {highest}.0 ? ({target}){highest}ul"
                f" : {value} <= {lowest}.0 ? ({target}){lowest}ul : ({target}){value}"
            )
        if "sat" in self._modifiers and target[0] == "f":
            value = f"fmin(fmax({value}, 0), 1)"
        return self._result(value, target)

    def _comparison(self):
        if self._name == "selp":
            target, chosen, other = map(self.bits, self._operands[:3])
            return f"{target} = {self._value(3, 'pred')} ? {chosen} : {other};"
        if self._name != "setp" or len(self._operands) != 3:
            return None
        (a, b), test = self._sources(), self._modifiers[0]
        unordered = f"isunordered({a}, {b})" if self._type[0] == "f" else "0"
        if test in ("nan", "num"):
            return self._result("!" * (test == "num") + unordered, "pred")
        ordered = f"{a} {_COMPARISONS[test[:2]]} {b}"
        return self._result(f"{unordered} ? {int(test[2:] == 'u')} : {ordered}", "pred")

    def _float(self):
        name, sources = {"mad": "fma"}.get(self._name, self._name), self._sources()
        if name in _FUNCTIONS:
            value = f"{_FUNCTIONS[name]}{'f' * (self._type == 'f32')}({', '.join(sources)})"
        elif name in _OPERATORS:
            value = f" {_OPERATORS[name]} ".join(sources)
        elif form := {"div": "{0} / {1}", "rcp": "1 / {0}", "neg": "-{0}"}.get(name):
            value = form.format(*sources)
        else:
            return None
        is_rough = self._type == "f32" and {"approx", "full"} & {*self._modifiers}
        return self._result(f"approximate({value})" if is_rough else value)

    def _integer(self):
        name, width, is_signed = self._name, _width(self._type), self._type[0] == "s"
        if name in ("mul", "mad"):
            wide = f"{'s' if is_signed else 'u'}{2 * width}"
            product = f"({wide}){self._value(1)} * {self._value(2)}"
            product = f"({product} >> {width})" if "hi" in self._modifiers else product
            kind = wide if "wide" in self._modifiers else self._type
            return self._result(
                product + (f" + {self._value(3, kind)}" if name == "mad" else ""), kind
            )
        if name in ("shl", "shr"):  # PTX clamps the distance, where x86 wraps it
            value, by = self._value(1), self._value(2, "u32")
            beyond = f"{value} >> {width - 1}" if name == "shr" and is_signed else "0"
            shifted = f"{value} {'<<' if name == 'shl' else '>>'} {by}"
            return self._result(f"{by} >= {width} ? {beyond} : {shifted}")
        if name == "shf":
            low, high, by = self._sources()
            by = f"({by} & 31)" if "wrap" in self._modifiers else f"({by} > 32 ? 32 : {by})"
            shift = f"<< {by} >> 32" if "l" in self._modifiers else f">> {by}"
            return self._result(f"((u64){high} << 32 | {low}) {shift}")
        if name in _OPERATORS:
            return self._result(f" {_OPERATORS[name]} ".join(self._sources()))
        form = {
            "div": "{1} ? {0} / {1} : -1",
            "rem": "{1} ? {0} % {1} : -1",
            "not": "~{0}",
            "neg": "-{0}",
            "abs": "{0} < 0 ? -{0} : {0}",
            "min": "{0} < {1} ? {0} : {1}",
            "max": "{0} > {1} ? {0} : {1}",
            "popc": "__builtin_popcountl({0})",
            "clz": f"{{0}} ? __builtin_clzl({{0}}) - {64 - width} : {width}",
            "brev": f"reverse_bits({{0}}, {width})",
            "bfe": f"extract_bits({{0}}, {{1}}, {{2}}, {width}, {int(is_signed)})",
            "bfi": "insert_bits({0}, {1}, {2}, {3})",
            "prmt": "permute_bytes({0}, {1}, {2})",
        }.get(name)
        return form and self._result(form.format(*self._sources()))
