// Compares pairs of files, passing over what is a hole in both: same A1 B1 A2 B2 ...
#define _GNU_SOURCE
#define _FILE_OFFSET_BITS 64
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

enum { kChunk = 1 << 17 };

static off_t seek(int fd, off_t from, int what, off_t size) {
  off_t found = lseek(fd, from, what);
  if (found < 0 && errno != ENXIO) err(2, "lseek");
  return found < 0 ? size : found;
}

static off_t min(off_t a, off_t b) { return a < b ? a : b; }
static off_t max(off_t a, off_t b) { return a > b ? a : b; }

static void compare(const char* expected, const char* actual) {
  static char left[kChunk], right[kChunk];
  int a = open(expected, O_RDONLY), b = open(actual, O_RDONLY);
  if (a < 0 || b < 0) err(1, "%s", a < 0 ? expected : actual);
  off_t size = lseek(a, 0, SEEK_END), found = lseek(b, 0, SEEK_END);
  if (size != found) errx(1, "%lld bytes instead of %lld", (long long)found, (long long)size);

  off_t at = 0;
  while ((at = min(seek(a, at, SEEK_DATA, size), seek(b, at, SEEK_DATA, size))) < size) {
    off_t end = max(seek(a, at, SEEK_HOLE, size), seek(b, at, SEEK_HOLE, size));
    while (at < end) {
      ssize_t length = min(end - at, kChunk);
      if (pread(a, left, length, at) != length || pread(b, right, length, at) != length) err(2, "read");
      if (memcmp(left, right, length)) errx(1, "differs within %zd bytes of %lld", length, (long long)at);
      at += length;
    }
  }
  close(a);
  close(b);
}

int main(int argc, char** argv) {
  for (int i = 1; i + 1 < argc; i += 2) compare(argv[i], argv[i + 1]);
  return 0;
}
