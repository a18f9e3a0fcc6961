subdir('native')

# SciPy 1.18 and later declare their BLAS integer, which may be 64-bit; before that it is int.
wide_integers = run_command(
  py,
  '-c',
  '''import importlib.resources, re
header = (importlib.resources.files("scipy") / "linalg" / "cython_blas.pxd").read_text()
print(bool(re.search("ctypedef .*64.* blas_int", header)))''',
  check: true,
).stdout().strip() == 'True'
configure_file(
  input: 'blas_int.pxi.in',
  output: 'blas_int.pxi',
  configuration: {'TYPE': wide_integers ? 'int64_t' : 'int'},
)

cython = meson.get_compiler('cython')
directives = [
  '-Xboundscheck=False,wraparound=False,cdivision=True,initializedcheck=False',
  # Plain built-in functions are less code, and quicker to call under the limited API.
  '-Xbinding=False,auto_pickle=False',
  # Threads share no mutable state here: see _runtime/threads.py.
  '-Xfreethreading_compatible=True',
]
extension = {
  'c_args': ['-DCYTHON_CCOMPLEX=0'],
  'limited_api': '3.11',
  'install': true,
  'subdir': 'traceratio/_core',
}

# Cython's own support code, mostly for memoryviews, which each module would otherwise repeat.
utility = custom_target(
  output: '_cyutility.c',
  command: [cython.cmd_array(), '-3', directives, '--generate-shared=@OUTPUT@'],
)
py.extension_module('_cyutility', utility, kwargs: extension)

modules = ['kernels', 'linalg', 'eigen', 'projected', 'space', 'canonical', 'sweeps']
modules += ['symmetric', 'margins', 'calibration', 'left_out', 'ratio_path', 'conjugate_gradients']
modules += ['override', 'slabs', 'csr', 'chebyshev', 'fill', 'ldl', 'stacks']
foreach name : modules
  py.extension_module(
    name,
    name + '.pyx',
    cython_args: [
      directives,
      '-I' + meson.current_build_dir(),
      '--shared=traceratio._core._cyutility',
    ],
    link_with: native,
    dependencies: dependency('threads'),
    kwargs: extension,
  )
  py.install_sources(name + '.pyi', subdir: 'traceratio/_core')
endforeach
py.install_sources('__init__.py', subdir: 'traceratio/_core')
