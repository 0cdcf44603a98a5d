/*
 * A transaction's changes as a patch that git apply takes. The report says only where to look: each
 * such path is compared between the view and the version beneath it. What git cannot express is
 * said on standard error.
 */
#include <dirent.h>
#include <fcntl.h>
#include <limits.h>
#include <spawn.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "tools/changes.h"
#include "tools/patch_binary.h"
#include "tools/patch_file.h"
#include "tools/patch_side.h"
#include "tools/sha1.h"

/* What sha1.h declares. */

#define SHA1_ROUNDS 80

static uint32_t rotate(uint32_t word, unsigned by)
{
    return word << by | word >> (32 - by);
}

/* The round's function of three words, plus its constant. */
static uint32_t mix(unsigned round, uint32_t b, uint32_t c, uint32_t d)
{
    if (round < 20)
        return ((b & c) | (~b & d)) + 0x5a827999;
    if (round >= 40 && round < 60)
        return ((b & c) | (b & d) | (c & d)) + 0x8f1bbcdc;
    return (b ^ c ^ d) + (round < 40 ? 0x6ed9eba1 : 0xca62c1d6);
}

static void digest_block(struct sha1 *sha1)
{
    uint32_t words[SHA1_ROUNDS] = {0};
    for (unsigned i = 0; i < SHA1_BLOCK_BYTES; i++)
        words[i / 4] = words[i / 4] << 8 | sha1->block[i];
    uint32_t v[5];
    memcpy(v, sha1->state, sizeof(v));
    for (unsigned i = 0; i < SHA1_ROUNDS; i++) {
        if (i >= 16)
            words[i] = rotate(words[i - 3] ^ words[i - 8] ^ words[i - 14] ^ words[i - 16], 1);
        uint32_t next = rotate(v[0], 5) + mix(i, v[1], v[2], v[3]) + v[4] + words[i];
        v[4] = v[3];
        v[3] = v[2];
        v[2] = rotate(v[1], 30);
        v[1] = v[0];
        v[0] = next;
    }
    for (unsigned i = 0; i < 5; i++)
        sha1->state[i] += v[i];
}

struct sha1 sha1_start(void)
{
    return (struct sha1){{0x67452301, 0xefcdab89, 0x98badcfe, 0x10325476, 0xc3d2e1f0}};
}

void sha1_add(struct sha1 *sha1, const void *bytes, size_t size)
{
    for (size_t done = 0; done < size;) {
        size_t used = sha1->size % SHA1_BLOCK_BYTES;
        size_t part = size - done < SHA1_BLOCK_BYTES - used ? size - done : SHA1_BLOCK_BYTES - used;
        memcpy(sha1->block + used, (const uint8_t *)bytes + done, part);
        done += part;
        sha1->size += part;
        if (used + part == SHA1_BLOCK_BYTES)
            digest_block(sha1);
    }
}

void sha1_finish(struct sha1 *sha1, char digits[SHA1_DIGITS + 1])
{
    uint64_t bits = sha1->size * 8;
    sha1_add(sha1, "\x80", 1);
    while (sha1->size % SHA1_BLOCK_BYTES != SHA1_BLOCK_BYTES - sizeof(bits))
        sha1_add(sha1, "", 1);
    for (int shift = 56; shift >= 0; shift -= 8)
        sha1_add(sha1, &(uint8_t){(uint8_t)(bits >> shift)}, 1);
    for (size_t i = 0; i < 5; i++)
        snprintf(digits + 8 * i, 9, "%08x", sha1->state[i]);
}

/* What patch_side.h declares. */

static int cannot_compare(const struct side *side)
{
    cli_error("%s: cannot be compared: %s", side->path, strerror(errno));
    return -1;
}

/* An O_PATH descriptor. */
static int locate(const struct side *side)
{
    char *names = cli_format("%s", side->path);
    char *rest = names;
    int at = fcntl(side->root, F_DUPFD_CLOEXEC, 0);
    for (const char *name; at >= 0 && (name = strsep(&rest, "/"));) {
        int dir = at;
        at = openat(dir, name, O_PATH | O_NOFOLLOW | O_CLOEXEC);
        close(dir);
    }
    free(names);
    return at;
}

struct fd_path {
    char text[32];
};

static struct fd_path path_of_fd(int fd)
{
    struct fd_path path;
    snprintf(path.text, sizeof(path.text), "/proc/self/fd/%d", fd);
    return path;
}

int side_find(struct side *side, int root, const char *path)
{
    *side = (struct side){.root = root, .path = path, .fd = -1};
    int at = locate(side);
    if (at < 0)
        return errno == ENOENT || errno == ENOTDIR ? 0 : cannot_compare(side);
    int failed = fstat(at, &side->st) ? cannot_compare(side) : 0;
    close(at);
    return failed;
}

static int open_target(int link)
{
    char target[PATH_MAX];
    ssize_t size = readlinkat(link, "", target, sizeof(target));
    int fd = size < 0 ? -1 : memfd_create("target", MFD_CLOEXEC);
    if (fd >= 0 && write(fd, target, (size_t)size) != size) {
        close(fd);
        return -1;
    }
    return fd;
}

static int open_located(const struct side *side)
{
    int at = locate(side);
    if (at < 0)
        return -1;
    int fd = S_ISLNK(side->st.st_mode)
                 ? open_target(at)
                 : open(path_of_fd(at).text, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
    close(at);
    return fd;
}

int side_open(struct side *side)
{
    side->fd = side_is_blob(side) ? open_located(side) : memfd_create("nothing", MFD_CLOEXEC);
    return side->fd < 0 ? cannot_compare(side) : 0;
}

void side_close(struct side *side)
{
    if (side->fd >= 0)
        close(side->fd);
    side->fd = -1;
}

ssize_t side_read(const struct side *side, off_t offset, uint8_t chunk[SIDE_CHUNK_BYTES])
{
    ssize_t done = 0;
    for (ssize_t size = 1; size && done < SIDE_CHUNK_BYTES; done += size) {
        size = pread(side->fd, chunk + done, (size_t)(SIDE_CHUNK_BYTES - done), offset + done);
        if (size < 0)
            return cannot_compare(side);
    }
    return done;
}

int side_detach(struct side *side)
{
    int copy = memfd_create("copy", MFD_CLOEXEC);
    if (copy < 0)
        return cannot_compare(side);
    uint8_t chunk[SIDE_CHUNK_BYTES];
    ssize_t size;
    for (off_t at = 0; (size = side_read(side, at, chunk)) > 0; at += size) {
        if (pwrite(copy, chunk, (size_t)size, at) != size) {
            size = cannot_compare(side);
            break;
        }
    }
    side_close(side);
    side->fd = copy;
    return (int)size;
}

int side_has_nul(const struct side *side)
{
    uint8_t chunk[SIDE_CHUNK_BYTES];
    ssize_t size;
    for (off_t at = 0; (size = side_read(side, at, chunk)) > 0; at += size)
        if (memchr(chunk, 0, (size_t)size))
            return 1;
    return (int)size;
}

static off_t next_data(const struct side *side, off_t from)
{
    off_t at = lseek(side->fd, from, SEEK_DATA);
    if (at >= 0)
        return at;
    return errno == ENXIO ? side->st.st_size : from;
}

static bool is_zeros(const uint8_t *bytes, size_t size)
{
    return !bytes[0] && !memcmp(bytes, bytes + 1, size - 1);
}

int side_contents_differ(const struct side *a, const struct side *b)
{
    if (a->st.st_size != b->st.st_size)
        return 1;
    uint8_t of_a[SIDE_CHUNK_BYTES];
    uint8_t of_b[SIDE_CHUNK_BYTES];
    for (off_t at = 0; at < a->st.st_size;) {
        ssize_t size = side_read(a, at, of_a);
        ssize_t other_size = size < 0 ? size : side_read(b, at, of_b);
        if (other_size <= 0 || size != other_size || memcmp(of_a, of_b, (size_t)size) != 0)
            return other_size < 0 ? -1 : 1;
        at += size;
        if (is_zeros(of_a, (size_t)size)) { /* pass over what is a hole in both */
            off_t in_a = next_data(a, at);
            off_t in_b = next_data(b, at);
            at = in_a < in_b ? in_a : in_b;
        }
    }
    return 0;
}

/* Writes out the names and values. Their order depends only on the names. */
static int dump_xattrs(const struct side *side, FILE *out)
{
    int at = locate(side);
    char *names = cli_must(malloc(XATTR_LIST_MAX + XATTR_SIZE_MAX));
    char *value = names + XATTR_LIST_MAX;
    ssize_t size = at < 0 ? -1 : listxattr(path_of_fd(at).text, names, XATTR_LIST_MAX);
    int failed = size < 0 ? cannot_compare(side) : 0;
    for (char *name = names; !failed && name < names + size; name += strlen(name) + 1) {
        ssize_t length = getxattr(path_of_fd(at).text, name, value, XATTR_SIZE_MAX);
        fprintf(out, "%s %zd ", name, length);
        fwrite(value, 1, length < 0 ? 0 : (size_t)length, out);
    }
    free(names);
    if (at >= 0)
        close(at);
    return failed;
}

int side_xattrs_differ(const struct side *a, const struct side *b)
{
    const struct side *sides[] = {a, b};
    char *dumps[2];
    size_t sizes[2];
    int failed = 0;
    for (size_t i = 0; i < 2; i++) {
        FILE *out = cli_must(open_memstream(&dumps[i], &sizes[i]));
        failed |= sides[i]->st.st_mode ? dump_xattrs(sides[i], out) : 0;
        if (fclose(out))
            cli_out_of_memory();
    }
    bool differ = sizes[0] != sizes[1] || memcmp(dumps[0], dumps[1], sizes[0]) != 0;
    free(dumps[0]);
    free(dumps[1]);
    return failed ? -1 : differ;
}

int side_list(const struct side *side, side_names *names)
{
    *names = (side_names){0};
    int fd = open_located(side);
    if (fd < 0)
        return cannot_compare(side);
    DIR *dir = cli_must(fdopendir(fd));
    for (const struct dirent *entry; (errno = 0, entry = readdir(dir));) {
        if (!strcmp(entry->d_name, ".") || !strcmp(entry->d_name, ".."))
            continue;
        if (array_push(names, cli_format("%s", entry->d_name)))
            cli_out_of_memory();
    }
    int failed = errno ? cannot_compare(side) : 0;
    closedir(dir);
    return failed;
}

/* What patch_binary.h declares. */

#define LINE_BYTES 52
#define ADLER_MODULUS 65521
#define LONGEST_MATCH 258

/* Takes bits, and prints lines. */
struct encoder {
    uint8_t line[LINE_BYTES];
    size_t used;
    uint32_t bits;
    unsigned bit_count;
    uint64_t sum, sum_of_sums; /* Adler-32 */
};

static void flush_line(struct encoder *encoder)
{
    static const char digits[] = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz"
                                 "!#$%&()*+-;<=>?@^_`{|}~";
    size_t used = encoder->used;
    char text[1 + LINE_BYTES / 4 * 5 + 1];
    size_t length = 0;
    text[length++] = (char)(used <= 26 ? 'A' + used - 1 : 'a' + used - 27);
    for (size_t at = 0; at < used; at += 4, length += 5) {
        uint32_t word = 0;
        for (size_t i = at; i < at + 4; i++)
            word = word << 8 | (i < used ? encoder->line[i] : 0);
        for (size_t i = 5; i-- > 0; word /= 85)
            text[length + i] = digits[word % 85];
    }
    text[length++] = '\n';
    fwrite(text, 1, length, stdout);
    encoder->used = 0;
}

/* The lowest bit goes first. At most 16 at a time. */
static void put_bits(struct encoder *encoder, uint32_t value, unsigned count)
{
    encoder->bits |= value << encoder->bit_count;
    for (encoder->bit_count += count; encoder->bit_count >= 8; encoder->bit_count -= 8) {
        if (encoder->used == LINE_BYTES)
            flush_line(encoder);
        encoder->line[encoder->used++] = (uint8_t)encoder->bits;
        encoder->bits >>= 8;
    }
}

static void put_stored(struct encoder *encoder, const uint8_t *bytes, size_t size, bool last)
{
    put_bits(encoder, last, 3);
    put_bits(encoder, 0, (8 - encoder->bit_count) % 8);
    put_bits(encoder, (uint16_t)size, 16);
    put_bits(encoder, (uint16_t)~size, 16);
    for (size_t i = 0; i < size; i++)
        put_bits(encoder, bytes[i], 8);
}

/* A block with the fixed codes: one zero, and repeats of it. The codes are here back to front. */
static void put_zeros(struct encoder *encoder, size_t size)
{
    enum {
        FIXED_BLOCK = 2,
        ZERO = 0x0c,
        LONGEST_AT_DISTANCE_1 = 0xa3,
        END = 0
    };
    put_bits(encoder, FIXED_BLOCK, 3);
    put_bits(encoder, ZERO, 8);
    for (size--; size >= LONGEST_MATCH; size -= LONGEST_MATCH)
        put_bits(encoder, LONGEST_AT_DISTANCE_1, 8 + 5);
    for (; size; size--)
        put_bits(encoder, ZERO, 8);
    put_bits(encoder, END, 7);
}

/* Only zeros are compressed, which keeps a sparse file's patch small. */
static void put_chunk(struct encoder *encoder, const uint8_t *bytes, size_t size)
{
    uint8_t any = 0;
    for (size_t i = 0; i < size; i++) {
        any |= bytes[i];
        encoder->sum += bytes[i];
        encoder->sum_of_sums += encoder->sum;
    }
    encoder->sum %= ADLER_MODULUS;
    encoder->sum_of_sums %= ADLER_MODULUS;
    if (any)
        put_stored(encoder, bytes, size, false);
    else
        put_zeros(encoder, size);
}

static int print_literal(const struct side *side)
{
    enum {
        ZLIB_HEADER = 0x0178
    };
    struct encoder encoder = {.sum = 1};
    printf("literal %jd\n", (intmax_t)side->st.st_size);
    put_bits(&encoder, ZLIB_HEADER, 16);
    uint8_t chunk[SIDE_CHUNK_BYTES];
    ssize_t size;
    for (off_t at = 0; (size = side_read(side, at, chunk)) > 0; at += size)
        put_chunk(&encoder, chunk, (size_t)size);
    put_stored(&encoder, NULL, 0, true);
    for (int shift = 24; shift >= 0; shift -= 8)
        put_bits(&encoder, (uint8_t)((encoder.sum_of_sums << 16 | encoder.sum) >> shift), 8);
    flush_line(&encoder);
    putchar('\n');
    return (int)size;
}

static int name_blob(const struct side *side, char id[SHA1_DIGITS + 1])
{
    if (!side_is_blob(side)) {
        snprintf(id, SHA1_DIGITS + 1, "%0*d", SHA1_DIGITS, 0);
        return 0;
    }
    uint8_t chunk[SIDE_CHUNK_BYTES];
    ssize_t size = snprintf((char *)chunk, sizeof(chunk), "blob %jd", (intmax_t)side->st.st_size);
    struct sha1 sha1 = sha1_start();
    sha1_add(&sha1, chunk, (size_t)size + 1);
    for (off_t at = 0; (size = side_read(side, at, chunk)) > 0; at += size)
        sha1_add(&sha1, chunk, (size_t)size);
    sha1_finish(&sha1, id);
    return (int)size;
}

int patch_print_binary(const struct side *old, const struct side *new)
{
    char old_id[SHA1_DIGITS + 1];
    char new_id[SHA1_DIGITS + 1];
    if (name_blob(old, old_id) || name_blob(new, new_id))
        return -1;
    printf("index %s..%s\nGIT binary patch\n", old_id, new_id);
    return print_literal(new) || print_literal(old) ? -1 : 0;
}

/* What patch_file.h declares. */

#define NULL_DEVICE "/dev/null"
#define TEXT_BYTES_MAX (256 << 20) /* diff(1) holds both sides in memory */
#define BLOB_BYTES_MAX (1 << 30)   /* and so does git, which takes no larger patch */

/* A file's contents must not drive the terminal of whoever reviews it. */
static void print_for_terminal(char *line)
{
    for (char *part = line; *part;) {
        int length = (int)strcspn(part, "\t\n\\");
        cli_print(stdout, "%.*s", length, part);
        part += length;
        if (*part)
            putchar(*part++);
    }
}

static void copy_output(int fd)
{
    FILE *in = cli_must(fdopen(fd, "r"));
    bool terminal = isatty(STDOUT_FILENO);
    char *line = NULL;
    size_t room = 0;
    for (ssize_t size; (size = getline(&line, &room, in)) > 0;) {
        if (!terminal) {
            fwrite(line, 1, (size_t)size, stdout);
            continue;
        }
        for (char *part = line; part < line + size; part += strlen(part) + 1) {
            fputs(part == line ? "" : "\\x00", stdout);
            print_for_terminal(part);
        }
    }
    free(line);
    fclose(in);
}

static char *quoted_name(const struct side *side, const char *prefix)
{
    return side_is_blob(side) ? changes_quote(prefix, side->path) : cli_format(NULL_DEVICE);
}

static char *label_of(const struct side *side, const char *prefix)
{
    char *name = quoted_name(side, prefix);
    /* The tab tells patch(1) where a name with spaces ends. */
    char *label = cli_format("--label=%s%s", name, strchr(name, ' ') ? "\t" : "");
    free(name);
    return label;
}

static char *source_of(const struct side *side, posix_spawn_file_actions_t *actions)
{
    posix_spawn_file_actions_adddup2(actions, side->fd, side->fd); /* clears close-on-exec */
    return cli_format("/proc/self/fd/%d", side->fd);
}

/* diff(1) does not read two files whose inode numbers and times agree, so it is given a copy. */
static int print_lines(struct side *old, const struct side *new)
{
    int output[2];
    if (side_detach(old))
        return -1;
    if (pipe2(output, O_CLOEXEC))
        return -cli_error("cannot run diff(1): %s", strerror(errno));
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_adddup2(&actions, output[1], STDOUT_FILENO);
    char *argv[] = {"diff",
                    "-au",
                    label_of(old, "a/"),
                    label_of(new, "b/"),
                    source_of(old, &actions),
                    source_of(new, &actions),
                    NULL};
    char *environment[] = {"LC_ALL=C", NULL};
    pid_t pid;
    int err = posix_spawnp(&pid, argv[0], &actions, NULL, argv, environment);
    posix_spawn_file_actions_destroy(&actions);
    for (char **word = argv + 2; *word; word++)
        free(*word);
    close(output[1]);
    copy_output(output[0]);
    if (err)
        return -cli_error("cannot run diff(1): %s; install diffutils", strerror(err));
    int status;
    if (waitpid(pid, &status, 0) < 0 || !WIFEXITED(status) || WEXITSTATUS(status) > 1)
        return -cli_error("%s: diff(1) could not compare it", new->path);
    return 0;
}

static bool either_exceeds(const struct side *old, const struct side *new, off_t size)
{
    return old->st.st_size > size || new->st.st_size > size;
}

static int print_contents(struct side *old, const struct side *new, bool for_reading)
{
    int binary = either_exceeds(old, new, TEXT_BYTES_MAX) ? 1 : side_has_nul(old);
    if (!binary)
        binary = side_has_nul(new);
    if (binary <= 0)
        return binary ? -1 : print_lines(old, new);
    if (!for_reading)
        return patch_print_binary(old, new);
    char *from = quoted_name(old, "a/");
    char *to = quoted_name(new, "b/");
    printf("Binary files %s and %s differ\n", from, to);
    free(from);
    free(to);
    return 0;
}

static void print_name(const char *before, const char *prefix, const char *path, const char *after)
{
    char *quoted = changes_quote(prefix, path);
    printf("%s%s%s", before, quoted, after);
    free(quoted);
}

/* 0 for nothing. */
static unsigned git_mode(const struct side *side)
{
    mode_t mode = side->st.st_mode;
    if (!S_ISREG(mode))
        return mode & S_IFMT;
    return S_IFREG | (mode & S_IXUSR ? 0755 : 0644);
}

static void print_header(const struct side *old, const struct side *new)
{
    print_name("diff --git ", "a/", old->path, " ");
    print_name("", "b/", new->path, "\n");
    if (!git_mode(old))
        printf("new file mode %06o\n", git_mode(new));
    else if (!git_mode(new))
        printf("deleted file mode %06o\n", git_mode(old));
    else if (git_mode(old) != git_mode(new))
        printf("old mode %06o\nnew mode %06o\n", git_mode(old), git_mode(new));
    if (strcmp(old->path, new->path) != 0) {
        print_name("rename from ", "", old->path, "\n");
        print_name("rename to ", "", new->path, "\n");
    }
}

static int print_opened(struct side *old, struct side *new, bool edited, bool for_reading)
{
    int differ = edited ? side_contents_differ(old, new) : 0;
    if (differ < 0)
        return differ;
    if (!differ && git_mode(old) == git_mode(new) && !strcmp(old->path, new->path))
        return 0;
    if (differ && !for_reading && either_exceeds(old, new, BLOB_BYTES_MAX))
        return -cli_error("%s: not in the patch: git applies none to a file of over 1 GiB",
                          new->path);
    print_header(old, new);
    return differ && print_contents(old, new, for_reading) ? -1 : 1;
}

int patch_print_file(struct side old, struct side new, bool edited, bool for_reading)
{
    int result = edited && (side_open(&old) || side_open(&new))
                     ? -1
                     : print_opened(&old, &new, edited, for_reading);
    side_close(&old);
    side_close(&new);
    return result;
}

/* Windows ends a name at a backslash or a colon, and drops dots and spaces from its end. */
static bool is_spelling_of(const char *name, const char *reserved)
{
    size_t length = strlen(reserved);
    return !strncasecmp(name, reserved, length) &&
           strchr("/\\:", name[length + strspn(name + length, ". ")]);
}

bool patch_git_refuses(const struct side *side)
{
    for (const char *name = side->path;; name++) {
        if (is_spelling_of(name, ".git") || is_spelling_of(name, "git~1") ||
            (S_ISLNK(side->st.st_mode) && is_spelling_of(name, ".gitmodules")))
            return true;
        name += strcspn(name, "/\\");
        if (!*name)
            return false;
    }
}

#define EXECUTE_BITS (S_IXUSR | S_IXGRP | S_IXOTH)

/* A path at which the two trees may differ. */
struct spot {
    char *path;
    char *origin; /* where what is there now may have come from; or NULL */
    bool edited;  /* it may be more than the origin under another name */
    size_t order; /* a later origin is that of a nearer move */
    struct side old, new;
    bool failed;
    bool arrives, leaves; /* by a rename in the patch */
};

struct patcher {
    int base, view;
    bool for_reading;
    mode_t umask;
    ARRAY(struct spot) spots; /* in path order, once they are all there */
    bool failed;
};

/* Finding the spots. */

static void add_spot(struct patcher *patcher, const char *path, const char *origin, bool edited)
{
    struct spot spot = {cli_format("%s", path), origin ? cli_format("%s", origin) : NULL, edited,
                        patcher->spots.count};
    if (array_push(&patcher->spots, spot))
        cli_out_of_memory();
}

/* Adds the path and all below it, in one of the trees. */
static void add_subtree(struct patcher *patcher, int root, const char *path, const char *origin)
{
    size_t next = patcher->spots.count;
    for (add_spot(patcher, path, origin, false); next < patcher->spots.count; next++) {
        struct spot dir = patcher->spots.at[next];
        struct side side;
        side_names names = {0};
        if (side_find(&side, root, dir.path) ||
            (S_ISDIR(side.st.st_mode) && side_list(&side, &names)))
            patcher->failed = true;
        for (size_t i = 0; i < names.count; i++) {
            char *below = cli_format("%s/%s", dir.path, names.at[i]);
            char *from = origin ? cli_format("%s/%s", dir.origin, names.at[i]) : NULL;
            add_spot(patcher, below, from, false);
            free(from);
            free(below);
            free(names.at[i]);
        }
        array_free(&names);
    }
}

/* It may have been left empty. Cuts `path` short. */
static void add_parent(struct patcher *patcher, char *path)
{
    char *slash = strrchr(path, '/');
    if (!slash)
        return;
    *slash = '\0';
    add_spot(patcher, path, NULL, false);
}

static void add_change(struct patcher *patcher, const json_t *change)
{
    char status = *cli_json_text(change, "status");
    char *path = cli_json_name(change, "path");
    char *from = cli_json_name(change, "from");
    if (status == 'R') {
        add_subtree(patcher, patcher->base, from, NULL);
        add_subtree(patcher, patcher->view, path, from);
    } else {
        add_spot(patcher, path, NULL, true);
    }
    if (status == 'R' || status == 'D')
        add_parent(patcher, status == 'R' ? from : path);
    free(from);
    free(path);
}

static int compare_spots(const void *left, const void *right)
{
    const struct spot *a = left;
    const struct spot *b = right;
    int by_path = strcmp(a->path, b->path);
    return by_path ? by_path : (a->order > b->order) - (a->order < b->order);
}

static void absorb(struct spot *spot, struct spot later)
{
    spot->edited |= later.edited;
    free(later.path);
    if (later.origin) {
        free(spot->origin);
        spot->origin = later.origin;
    }
}

static void merge_spots(struct patcher *patcher)
{
    struct spot *spots = patcher->spots.at;
    if (!spots)
        return;
    qsort(spots, patcher->spots.count, sizeof(*spots), compare_spots);
    struct spot *last = spots;
    for (size_t i = 1; i < patcher->spots.count; i++) {
        if (strcmp(last->path, spots[i].path) != 0)
            *++last = spots[i];
        else
            absorb(last, spots[i]);
    }
    patcher->spots.count = (size_t)(last - spots) + 1;
}

/* The index of the first spot that does not come before `path`. */
static size_t seek_spot(const struct patcher *patcher, const char *path)
{
    size_t low = 0;
    for (size_t high = patcher->spots.count; low < high;) {
        size_t middle = low + (high - low) / 2;
        if (strcmp(patcher->spots.at[middle].path, path) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static struct spot *find_spot(const struct patcher *patcher, const char *path)
{
    size_t i = path ? seek_spot(patcher, path) : patcher->spots.count;
    return i < patcher->spots.count && !strcmp(patcher->spots.at[i].path, path)
               ? &patcher->spots.at[i]
               : NULL;
}

/*
 * Git mishandles renames onto paths that are in use, and those of symbolic links that give way to
 * directories. Such moves are shown as changes to each path.
 */
static void pair_rename(struct patcher *patcher, struct spot *to)
{
    struct spot *from = find_spot(patcher, to->origin);
    if (from && !from->failed && !from->leaves && S_ISREG(from->old.st.st_mode) &&
        S_ISREG(to->new.st.st_mode) && !side_is_blob(&from->new) && !side_is_blob(&to->old) &&
        !patch_git_refuses(&from->old) && !patch_git_refuses(&to->new))
        from->leaves = to->arrives = true;
}

static void find_spots(struct patcher *patcher, const json_t *changes)
{
    for (size_t i = 0; i < json_array_size(changes); i++)
        add_change(patcher, json_array_get(changes, i));
    merge_spots(patcher);
    for (size_t i = 0; i < patcher->spots.count; i++) {
        struct spot *spot = &patcher->spots.at[i];
        spot->failed = side_find(&spot->old, patcher->base, spot->path) ||
                       side_find(&spot->new, patcher->view, spot->path);
        patcher->failed |= spot->failed;
    }
    for (size_t i = 0; i < patcher->spots.count; i++)
        if (!patcher->spots.at[i].failed)
            pair_rename(patcher, &patcher->spots.at[i]);
}

/* What the patch leaves out. Each of these returns whether it had anything to say. */

static bool leave_out(const struct spot *spot, const char *what)
{
    fflush(stdout);
    cli_note("%s: not in the patch: %s", spot->path, what);
    return true;
}

static struct side nothing_at(const struct spot *spot)
{
    return (struct side){.path = spot->path, .fd = -1};
}

static bool same_type(const struct side *a, const struct side *b)
{
    return (a->st.st_mode & S_IFMT) == (b->st.st_mode & S_IFMT);
}

static bool is_special(const struct side *side)
{
    return side->st.st_mode && !side_is_blob(side) && !S_ISDIR(side->st.st_mode);
}

static bool gets_entries(const struct patcher *patcher, const struct spot *dir)
{
    char *prefix = cli_format("%s/", dir->path);
    bool any = false;
    for (size_t i = seek_spot(patcher, prefix);
         !any && i < patcher->spots.count &&
         !strncmp(patcher->spots.at[i].path, prefix, strlen(prefix));
         i++)
        any = patcher->spots.at[i].new.st.st_mode;
    free(prefix);
    return any;
}

/* The view is not listed, since the transaction would then depend on all of those names. */
static bool note_emptiness(struct patcher *patcher, const struct spot *spot)
{
    bool was_dir = S_ISDIR(spot->old.st.st_mode);
    bool is_dir = S_ISDIR(spot->new.st.st_mode);
    if (!(was_dir || is_dir) || !strcmp(spot->path, ".") || gets_entries(patcher, spot))
        return false;
    side_names names = {0};
    patcher->failed |= was_dir && side_list(&spot->old, &names);
    bool was_empty = was_dir && !names.count;
    bool is_empty = is_dir;
    for (size_t i = 0; i < names.count; i++) {
        char *path = cli_format("%s/%s", spot->path, names.at[i]);
        is_empty = is_empty && find_spot(patcher, path);
        free(path);
        free(names.at[i]);
    }
    array_free(&names);
    if (was_empty && !is_dir)
        return leave_out(spot, "the removal of an empty directory");
    return is_empty && !was_empty && leave_out(spot, "an empty directory");
}

static bool note_mode(const struct patcher *patcher, const struct spot *spot,
                      const struct side *old)
{
    mode_t mode = spot->new.st.st_mode &ALLPERMS;
    mode_t whole = S_ISDIR(spot->new.st.st_mode) || (mode & S_IXUSR) ? ACCESSPERMS : DEFFILEMODE;
    bool usual = mode == (whole & ~patcher->umask) || mode == (whole & 0755);
    mode_t changed = (old->st.st_mode ^ mode) & ALLPERMS;
    bool by_git = !old->st.st_mode || (S_ISREG(old->st.st_mode) && (changed & S_IXUSR) &&
                                       !(changed & ~(mode_t)EXECUTE_BITS));
    if (S_ISLNK(spot->new.st.st_mode) || (by_git ? usual : !changed))
        return false;
    char what[32];
    snprintf(what, sizeof(what), "the mode %04o", mode);
    return leave_out(spot, what);
}

/* `old` is what it was before, wherever that lay; or nothing. */
static bool note_attributes(struct patcher *patcher, const struct spot *spot,
                            const struct side *old)
{
    const struct stat *then = &old->st;
    const struct stat *now = &spot->new.st;
    bool said = note_mode(patcher, spot, old);
    if (then->st_mode ? then->st_uid != now->st_uid || then->st_gid != now->st_gid
                      : now->st_uid != geteuid() || now->st_gid != getegid()) {
        char what[48];
        snprintf(what, sizeof(what), "the owner %u:%u", now->st_uid, now->st_gid);
        said = leave_out(spot, what);
    }
    int xattrs = side_xattrs_differ(old, &spot->new);
    patcher->failed |= xattrs < 0;
    if (xattrs > 0)
        said = leave_out(spot, "its extended attributes or ACL");
    if (!S_ISDIR(now->st_mode) && now->st_nlink > 1 && now->st_nlink != then->st_nlink)
        said = leave_out(spot, "that it is a hard link");
    return said;
}

static void note_omissions(struct patcher *patcher, const struct spot *spot, bool printed)
{
    const struct spot *origin = find_spot(patcher, spot->origin);
    struct side old = origin && same_type(&origin->old, &spot->new) ? origin->old : spot->old;
    if (!same_type(&old, &spot->new))
        old = nothing_at(spot);
    bool said = note_emptiness(patcher, spot);
    if (is_special(&spot->old) || is_special(&spot->new))
        leave_out(spot,
                  is_special(&spot->new) ? "a special file" : "the removal of a special file");
    else if (spot->edited && spot->new.st.st_mode && !note_attributes(patcher, spot, &old) &&
             !said && !printed &&side_is_blob(&spot->new))
        leave_out(spot, "its times, which are all that changed");
}

/* Printing. */

/* Returns as patch_print_file(). */
static int print_spot(const struct patcher *patcher, const struct spot *spot)
{
    bool for_reading = patcher->for_reading;
    if (spot->arrives)
        return patch_print_file(find_spot(patcher, spot->origin)->old, spot->new, spot->edited,
                                for_reading);
    bool had = side_is_blob(&spot->old) && !spot->leaves;
    bool has = side_is_blob(&spot->new);
    if (!had && !has)
        return 0;
    if (!for_reading && (patch_git_refuses(&spot->old) || patch_git_refuses(&spot->new)))
        return leave_out(spot, "git refuses this name");
    if (had && has && same_type(&spot->old, &spot->new))
        return patch_print_file(spot->old, spot->new, true, for_reading);
    int result = had ? patch_print_file(spot->old, nothing_at(spot), true, for_reading) : 0;
    return has && result >= 0 ? patch_print_file(nothing_at(spot), spot->new, true, for_reading)
                              : result;
}

static int print_patch(struct patcher *patcher, const json_t *report)
{
    patcher->umask = umask(0);
    umask(patcher->umask);
    find_spots(patcher, json_object_get(report, "changes"));
    for (size_t i = 0; i < patcher->spots.count; i++) {
        const struct spot *spot = &patcher->spots.at[i];
        int printed = spot->failed ? -1 : print_spot(patcher, spot);
        if (printed >= 0)
            note_omissions(patcher, spot, printed);
        patcher->failed |= printed < 0;
    }
    for (size_t i = 0; i < patcher->spots.count; i++) {
        free(patcher->spots.at[i].path);
        free(patcher->spots.at[i].origin);
    }
    array_free(&patcher->spots);
    return patcher->failed ? EXIT_FAILURE : EXIT_SUCCESS;
}

int changes_print_patch(struct pactfs_txn *txn, const json_t *report, bool for_reading)
{
    const char *view = pactfs_view(txn);
    const char *control = strstr(view, "/" PACTFS_TXN_DIR "/");
    if (!control)
        return cli_error("%s: inside 'pactfs run' the old contents are hidden; use --review, or "
                         "ask for the patch from outside",
                         view);
    struct patcher patcher = {.view = open(view, O_PATH | O_CLOEXEC), .for_reading = for_reading};
    if (patcher.view < 0)
        return transaction_error(view, -errno);
    /* The plain mount will not do: it shows later commits, and files that are being written. */
    char *mount = cli_format("%.*s/", (int)(control - view), view);
    struct pactfs_options beneath = {PACTFS_READ_ONLY, PACTFS_SNAPSHOT, pactfs_id(txn),
                                     "pactfs diff"};
    struct pactfs_txn *base;
    patcher.base = pactfs_begin(mount, &beneath, &base);
    int status =
        patcher.base < 0 ? transaction_error(mount, patcher.base) : print_patch(&patcher, report);
    pactfs_close(base);
    free(mount);
    close(patcher.view);
    return status;
}
