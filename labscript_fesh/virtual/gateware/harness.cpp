// The compiled top level, wired to the models of its pins. Python calls it from one DRDY to the next.
#include <algorithm>
#include <cmath>

#include "clocked.h"
#include "pin_models.h"
#ifdef WITH_SDRAM
#include "sdram_model.h"
#endif

#if CHANNELS == 1
#define EACH_COIL(DO) DO(0)
#elif CHANNELS == 2
#define EACH_COIL(DO) DO(0) DO(1)
#else
#define EACH_COIL(DO) DO(0) DO(1) DO(2) DO(3)
#endif
#define PIN(n, name) top.p_coils__##n##__##name

// engine.py has the same fields. Times are cycles, and -1 is never.
// A coil's period begins at a fall of its feedback ADC's DRDY, and its other times count from there.
struct Period {
    int64_t start, length, feedback_converts, feedback, validation_first, validation_second;
    int64_t validation, interlock, clr_wired, dac_at, dac_code, switched;
};

struct Inputs {
    int64_t now, stop, reset, unpowered, trigger_at, earlier_trigger_at, trigger_cycles, line_rise;
    int64_t reference_from, reference_until, stuck_data, stuck_address, lamps;
    double reference_rate;

    bool trigger(int64_t at) const {
        return uint64_t(at - trigger_at) < uint64_t(trigger_cycles) ||
               uint64_t(at - earlier_trigger_at) < uint64_t(trigger_cycles);
    }

    bool reference(int64_t at) const {
        const int64_t cycles = std::min(at, reference_until) - reference_from;
        return int64_t(std::floor((cycles + 0.25) * reference_rate)) & 1;
    }

    bool line(int64_t at) const { return line_rise >= 0 && uint64_t(at - line_rise) < 250000; }
};

struct Coil {
    static constexpr int DRDY_PULSE = 12;  // 240 ns: the shortest that is reported

    Adc feedback, validation;
    Dac dac;
    int64_t since_validation = DRDY_PULSE;

    // The two ADCs show both habits of DRDY: a short pulse, and a long one.
    bool feedback_drdy(const Period &p, int64_t at) {
        if (at == 0 && p.feedback_converts) feedback.convert(p.feedback);
        return !p.feedback_converts || at >= p.length - DRDY_PULSE;
    }

    bool validation_drdy(const Period &p, int64_t at) {
        const bool converts = at == p.validation_first || at == p.validation_second;
        if (converts) validation.convert(p.validation);
        since_validation = converts ? 0 : since_validation + 1;
        return since_validation > DRDY_PULSE;
    }

    // Tells the plant of a frame that has `ended`, or of what CLR has done. Unwired, that is high.
    void follow_dac(Period &p, int64_t now, bool ended, bool clr) {
        if (dac.clr(clr || !p.clr_wired) || ended)
            p.dac_at = now - p.start, p.dac_code = dac.clamped() ? 0 : dac.code;
    }
};

struct Harness {
    Clocked top;
    HostUart uart;
    Coil coils[CHANNELS];
#ifdef WITH_SDRAM
    SdramModel sdram;
#endif

    // As when the FPGA is loaded anew.
    void reset() {
        top.reset();
        for (Coil &coil : coils) coil.feedback.restart(), coil.validation.restart(), coil.dac.restart();
#ifdef WITH_SDRAM
        sdram.restart();
#endif
    }

    // The FPGA drives nothing, so the pull-downs of CLR and of the switch have their way.
    void lie_dead(Inputs &in, Period *periods) {
        uart.to_send.clear();
        in.lamps = 0;
        for (int n = 0; n < CHANNELS; n++) {
            coils[n].follow_dac(periods[n], in.now, false, false);
            periods[n].switched = 0;
        }
    }

    void run(Inputs &in, Period *periods) {
        if (in.unpowered) return lie_dead(in, periods);
        if (in.reset) reset();
        for (int64_t now = in.now; now < in.stop; now++) {
#define GIVE(n)                                                                                  \
    PIN(n, interlock).set<bool>(periods[n].interlock);                                           \
    PIN(n, feedback__drdy).set(coils[n].feedback_drdy(periods[n], now - periods[n].start));      \
    PIN(n, validation__drdy).set(coils[n].validation_drdy(periods[n], now - periods[n].start));
            EACH_COIL(GIVE)
            top.p_trigger.set(in.trigger(now));
            top.p_reference.set(in.reference(now));
            top.p_line.set(in.line(now));
            top.p_uart__rx.set(uart.send());

            top.before_edge();
#define WRITE_DAC(n)                                                                        \
    coils[n].follow_dac(                                                                    \
        periods[n], now,                                                                    \
        coils[n].dac.edge(PIN(n, dac__sync).get<bool>(), PIN(n, dac__sclk).get<bool>(),     \
                          PIN(n, dac__sdin).get<bool>(), PIN(n, dac__ldac).get<bool>()),    \
        top.p_dac__clr.get<bool>());
            EACH_COIL(WRITE_DAC)
#ifdef WITH_SDRAM
            // The data reach the design a cycle later, as through the board's input registers.
            const uint8_t bank = top.p_chip__ba.get<uint8_t>() & ~(in.stuck_address << 1);
            const uint16_t data = sdram.edge(
                {top.p_chip__cke.get<bool>(), top.p_chip__cs__n.get<bool>(),
                 top.p_chip__ras__n.get<bool>(), top.p_chip__cas__n.get<bool>(),
                 top.p_chip__we__n.get<bool>(), bank, top.p_chip__a.get<uint16_t>(),
                 top.p_chip__dqm.get<uint8_t>(), top.p_chip__dq__o.get<uint16_t>(),
                 top.p_chip__dq__oe.get<bool>()});
            top.p_chip__dq__i.set<uint16_t>(data & ~(in.stuck_data << 5));
#endif
            top.after_edge();

            uart.receive(top.p_uart__tx.get<bool>());
#define READ_OUT(n, adc)                                                                        \
    PIN(n, adc##__dout).set(coils[n].adc.edge(                                                  \
        PIN(n, adc##__cs).curr.get<bool>(), PIN(n, adc##__sclk).curr.get<bool>(),               \
        PIN(n, adc##__din).get<bool>(), PIN(n, adc##__start).get<bool>()));
#define READ_BOTH(n) READ_OUT(n, feedback) READ_OUT(n, validation)
            EACH_COIL(READ_BOTH)
        }
        in.lamps = top.p_leds__armed.get<int32_t>() | top.p_leds__running.get<int32_t>() << 1 |
                   top.p_leds__tripped.get<int32_t>() << 2 | top.p_waiting.get<int32_t>() << 3;
#define TAKE_SWITCH(n) in.lamps |= (periods[n].switched = PIN(n, switch).get<int32_t>()) << 4;
        EACH_COIL(TAKE_SWITCH)
    }

    const char *violation() const {
        for (const Coil &coil : coils)
            for (const std::string *text :
                 {&coil.feedback.violation, &coil.validation.violation, &coil.dac.violation})
                if (!text->empty()) return text->c_str();
#ifdef WITH_SDRAM
        if (!sdram.violation.empty()) return sdram.violation.c_str();
#endif
        return nullptr;
    }
};

EXPORT Harness *board_create(double cycles_per_bit, int adc_delay) {
    Harness *board = new Harness;
    board->uart.cycles_per_bit = cycles_per_bit;
    for (Coil &coil : board->coils) coil.feedback.delay = coil.validation.delay = adc_delay;
    return board;
}

EXPORT void board_destroy(Harness *board) { delete board; }

EXPORT void board_send(Harness *board, const uint8_t *bytes, int count) {
    board->uart.to_send.insert(board->uart.to_send.end(), bytes, bytes + count);
}

EXPORT int board_receive(Harness *board, uint8_t *bytes, int room) {
    auto &received = board->uart.received;
    const int count = std::min<size_t>(room, received.size());
    std::copy_n(received.begin(), count, bytes);
    received.erase(received.begin(), received.begin() + count);
    return count;
}

// Gives the first broken bus rule, or null.
EXPORT const char *board_run(Harness *board, Inputs *inputs, Period *periods) {
    board->run(*inputs, periods);
    return board->violation();
}
