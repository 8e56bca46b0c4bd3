"""The names that a function cannot have: words of C and C++, and what their libraries declare."""

import re

_KEYWORDS = """alignas alignof and and_eq asm auto bitand bitor bool break case catch char class
    co_await co_return co_yield compl concept const const_cast consteval constexpr constinit
    continue decltype default delete do double dynamic_cast else enum explicit export extern false
    float for friend goto if inline int long main mutable namespace new noexcept not not_eq nullptr
    operator or or_eq private protected public register reinterpret_cast requires restrict return
    short signed sizeof static static_assert static_cast std struct switch template this
    thread_local throw true try typedef typeid typename typeof typeof_unqual union unsigned using
    virtual void volatile while xor xor_eq linux unix"""

# The rest are patterns. Each of these comes in several precisions, as expf and expf128 do.
_MATHEMATICS = """c?a?(sin|cos|tan)(h|pi)? atan2(pi)? c?(exp|log|pow)(2|10)?(m1|p1)? log1p [il]?logb
    llogb ldexp frexp [cr]?sqrt cbrt hypot [cf]abs c(arg|imag|real|proj) conj erfc? [lt]?gamma
    [jy][01n] ceil floor trunc l{0,2}(round|rint) roundeven nearbyint u?fromfpx? fmod modf drem
    rem(ainder|quo) copysign nan next(after|toward|up|down) f(dim|ma)
    f(max|min)(imum)?(_?mag)?(_num)? scalb(l?n)? sincos significand signbit finite is(inf|nan)
    [gs]etpayload(sig)? totalorder(mag)? canonicalize (f|d|f\\d+x?)(add|sub|mul|div|fma|sqrt)
    M_(E|LN|LOG|PI|SQRT|[12]_)[0-9EPIQRST_]*"""
_PRECISION = r"([fl]|[fd]\d+x?)?(_r)?"

_MATH_H = """fpclassify signgam math_errhandling
    is(finite|normal|subnormal|unordered|zero|signaling) is(greater|less)(equal)?
    is(lessgreater|canonical|eqsig) lerp (float|double)_t fe(clear|hold|raise|test)except
    fe[gs]et(env|exceptflag|round) feupdateenv
    FP_(I?L?LOGB(0|NAN)|INFINITE|INT_[A-Z]+|NAN|(SUB)?NORMAL|ZERO) HUGE(_VAL\\w*)? INFINITY
    S?NAN([FL]|F\\d+X?)? MATH_ERR(NO|EXCEPT) MAXFLOAT"""
_STDLIB_H = """abort (_?quick_|at_quick_|on_|at)?exit system (l{0,2}|imax)(abs|div)(_t)?
    ato(f|i|ll?) (m|c|re|v|aligned_)alloc alloca reallocarray posix_(memalign|openpt) free bsearch
    qsort(_r)? s?rand(om)?(_r)? [dejlmns]rand48(_r)? (seed|lcong)48(_r)? arc4random\\w*
    (init|set)state(_r)? (secure_get|get|put|set|unset|clear)env mk[dos]*temps?(64)? realpath
    canonicalize_file_name q?[efg]cvt(_r)? a64l l64a mb(len|towc|stowcs) wc(tomb|stombs)
    get(loadavg|pt|subopt) rpmatch (grant|unlock)pt ptsname(_r)? p?select fd_(set|mask)
    (hto[bl]e\\d+|[bl]e\\d+toh) errno NULL EXIT_(SUCCESS|FAILURE) RAND_MAX MB_CUR_MAX
    (BIG|LITTLE|PDP)_ENDIAN BYTE_ORDER NFDBITS FD_(CLR|ISSET|SET|SETSIZE|ZERO)
    W(IF)?(CONTINUED|EXITED|SIGNALED|STOPPED)
    W(EXITSTATUS|NOHANG|NOWAIT|STOPSIG|TERMSIG|UNTRACED)"""
_STRING_H = """mem(c?cpy|pcpy|r?chr|cmp|frob|mem|move|set) rawmemchr stpn?cpy r?index basename
    strn?(cat|cmp|cpy|len|dupa?|casecmp(_l)?) strl(cat|cpy)
    str(r?chr(nul)?|c?spn|pbrk|(case)?str|sep) str(coll|xfrm|error|tok)(_[lr])?
    strerror(desc|name)_np str(fry|signal|verscmp|fmon|ftime)
    str(to|from)(u?(ll?|q)|l?d|f(\\d+x?)?)(_l)? sig(abbrev|descr)_np b(cmp|copy|zero) explicit_bzero
    ffs(ll?|imax)?"""
_TYPES = """u_?(char|short|int|long) (u_?)?(int\\d+|quad)_t (w|)char\\d*_t pthread(_\\w+)?_t
    (s?size|ptrdiff|l?off|ino|dev|[gpu]?id|fsid|key|mode|nlink|[cd]addr|locale|register|sigset)(64)?_t
    (fs)?(blk|fil)(cnt|size)(64)?_t (clock(id)?|timer?|s?useconds|comparison_fn)_t"""
# Compilers know these without a header.
_BUILT_IN = """v?(f|s|sn)?(printf|scanf)(_unlocked)? (f?put[cs]|putchar|fwrite)(_unlocked)? fork
    exec(l[ep]?|v[ep]?) (dc?)?gettext tow?(lower|upper) (is|to)ascii
    isw?(alnum|alpha|blank|cntrl|x?digit|graph|lower|print|punct|space|upper)"""


def _any_of(*patterns: str) -> str:
    return f"({'|'.join(' '.join(patterns).split())})"


_TAKEN = re.compile(
    f"{_any_of(_MATHEMATICS)}{_PRECISION}|"
    + _any_of(_KEYWORDS, _MATH_H, _STDLIB_H, _STRING_H, _TYPES, _BUILT_IN)
)


def check_name(name: object) -> None:
    """Raise unless C and C++ allow this name for a function of ours."""
    if not isinstance(name, str):
        raise TypeError(f"name must be text, got {name!r}")
    if not re.fullmatch("[A-Za-z][A-Za-z0-9_]*", name) or _TAKEN.fullmatch(name):
        raise ValueError(
            "name must be ASCII letters, digits and underscores, start with a letter, and not be "
            f"a word of C or C++ or of their libraries, got {name!r}"
        )
