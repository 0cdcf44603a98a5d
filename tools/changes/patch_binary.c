#include "tools/changes/patch_binary.h"

#include "tools/changes/sha1.h"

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
