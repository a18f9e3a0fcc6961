project(
  'traceratio',
  'c',
  'cython',
  meson_version: '>=1.3',
  # Wheels turn the limited API on. It is off otherwise, since free-threaded Python lacks it.
  default_options: ['buildtype=release', 'c_std=c11', 'python.allow_limited_api=false'],
)

py = import('python').find_installation(pure: false)

install_subdir('src/traceratio', install_dir: py.get_install_dir(), exclude_directories: ['_core'])
subdir('src/traceratio/_core')
