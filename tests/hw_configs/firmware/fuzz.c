/* Feeds the core sound, damaged and senseless messages. Usage: fuzz ROUNDS. */
#include <stdio.h>
#include <stdlib.h>

#include "tag.h"

#define CHIP ((tag_time)((uint64_t)TAG_TIMER_HZ * TAG_BEACON_CHIP_SAMPLES / TAG_SAMPLE_RATE_HZ))

static const uint8_t epc[TAG_EPC_BYTES] = {1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12};
static struct tag tag;
static tag_time now, wake;
static uint64_t dice = 1;
static unsigned long edges, packets, assigned;
static unsigned tags = 1, count;
static bool lit, switch_on, bits[8192];

static void require(bool condition, const char *what)
{
    if (!condition) {
        fprintf(stderr, "%s\n", what);
        exit(1);
    }
}

static uint32_t below(uint32_t limit)
{
    dice = dice * 6364136223846793005u + 1442695040888963407u;
    return (uint32_t)(dice >> 33) % limit;
}

void tag_hook_switch(struct tag *self, tag_time when, bool on)
{
    require(self == &tag && on != switch_on, "an edge that changes nothing");
    require(tag_reached(now + (tag_time)TAG_LEAD_TICKS + CHIP, when), "an edge given too early");
    switch_on = on;
    edges++;
}

void tag_hook_payload(struct tag *self, uint16_t sequence, uint8_t payload[TAG_PAYLOAD_BYTES])
{
    require(self->number < 64, "a packet from a tag without a number");
    payload[TAG_PAYLOAD_BYTES - 1] = (uint8_t)sequence;
    packets++;
}

static void wait(tag_time ticks)
{
    now += ticks;
    while (tag_reached(now, wake)) {
        tag_time next = tag_poll(&tag, wake);
        require(!tag_reached(wake, next), "a timer that stands still");
        wake = next;
    }
}

static void chip(bool on)
{
    if ((on && !lit) || !below(2000)) {
        tag_rise(&tag, now);
        wake = tag_poll(&tag, now);
    }
    lit = on;
    wait(CHIP - CHIP / 16 + below(CHIP / 8));
}

static void put(uint32_t value, unsigned width)
{
    while (width--)
        bits[count++] = (value >> width & 1) ^ !below(1500);
}

static void put_crc(unsigned width, uint32_t crc, uint32_t polynomial, uint32_t mask)
{
    for (unsigned i = 0; i < count; i++)
        crc = crc << 1 ^ ((crc >> (width - 1) & 1) != bits[i] ? polynomial : 0);
    put(crc ^ mask, width);
}

static void send(unsigned sync_gap)
{
    for (unsigned i = 0; i < 8 + sync_gap; i++)
        chip(i == 4 || i == 6 || i == 6 + sync_gap);
    for (unsigned i = 0; i < count && below(3000); i++) {
        chip(bits[i]);
        chip(!bits[i]);
    }
    count = 0;
    chip(true);
}

static void call(unsigned kind)
{
    unsigned value = below(below(2) ? 4 : 64);

    put(4 + kind, 4);
    put(below(16) << 9 | value << 3 | below(8), 13);
    put_crc(5, 0x09, 0x09, 0);
    if (kind & 1)
        put(below(below(4) ? 64 : 65536), 16);
    if (kind == 1)
        put(below(16), 4);
    for (unsigned i = 0; kind > 1 && i < TAG_EPC_BYTES; i++)
        put(epc[i], 8);
    if (kind)
        put_crc(16, 0xFFFF, 0x1021, 0xFFFF);
    else
        tags = value + 1;
    send(5);
    assigned += kind == 3 && tag.number == value;
}

static void plan(void)
{
    unsigned width = 0, turns, grants;
    bool greedy = below(2);

    while ((tags - 1) >> width)
        width++;
    turns = below(4) ? below(2u << width) : (2u << width) - 1;
    grants = 1 + below(4);
    put(turns, width + 1);
    put(turns * grants, width + 3);
    for (unsigned turn = 0; turn < turns; turn++) {
        put(below(1 + 1800 / turns), 10);
        for (unsigned grant = 1; grant <= grants; grant++)
            put((greedy ? tag.number : below(tags)) << 4 | below(8) << 1 | (grant == grants), width + 4);
    }
    put_crc(5, 0x09, 0x09, 0);
    send(6);
}

int main(int argc, char **argv)
{
    static const uint32_t pitches[4] = TAG_SLOT_PITCH_SAMPLES;

    tag_init(&tag, epc, 0);
    for (long round = argc > 1 ? atol(argv[1]) : 1000; round > 0; round--) {
        call(below(2) ? 0 : 1 + below(3));
        if (below(8))
            wait(((tags + TAG_AMBIENT_SLOTS) * pitches[3] / TAG_BEACON_CHIP_SAMPLES + 8) * CHIP);
        plan();
        for (unsigned i = below(4) ? 0 : 300; i > 0; i--)
            chip(!below(3));
        wait(below(TAG_BLOCK_SAMPLES / TAG_BEACON_CHIP_SAMPLES) * CHIP);
        require(tag.number < 64 || tag.number == TAG_NO_NUMBER, "a number out of range");
    }
    for (int i = 0; i < 8; i++)
        wait(UINT32_C(1) << 29);
    require(!switch_on, "the switch was left on");
    printf("%lu %lu %lu\n", edges, packets, assigned);
    return 0;
}
