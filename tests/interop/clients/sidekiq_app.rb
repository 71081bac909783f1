# frozen_string_literal: true

# Sidekiq, on the port in REDIS_PORT. Run as a program, this file starts a worker that loads it too.
ENV['REDIS_URL'] = "redis://127.0.0.1:#{ENV.fetch('REDIS_PORT')}"

require 'sidekiq'
require 'sidekiq/api'
require 'timeout'

# Sidekiq waits ten seconds before it first polls for scheduled jobs, unless it is given this.
Sidekiq.options[:poll_interval_average] = 0.1

# Adds to a sum.
class Add
  include Sidekiq::Worker

  def perform(number)
    Sidekiq.redis { |redis| redis.incrby('sum', number) }
  end
end

# Fails, is retried once, and dies.
class Doomed
  include Sidekiq::Worker
  sidekiq_options retry: 1
  sidekiq_retry_in { 1 }

  def perform
    attempt = Sidekiq.redis { |redis| redis.incr('attempts') }
    raise "attempt #{attempt}"
  end
end

def wait_until(what)
  Timeout.timeout(60, nil, "gave up waiting until #{what}") { sleep 0.02 until yield }
end

def check(actual, expected)
  raise "#{actual.inspect} is not #{expected.inspect}" unless actual == expected
end

if $PROGRAM_NAME == __FILE__
  Add.perform_bulk((1..100).map { |number| [number] })
  Add.perform_in(1, 10_000)
  Doomed.perform_async
  check [Sidekiq::Queue.new.size, Sidekiq::ScheduledSet.new.size], [101, 1]

  worker = spawn('sidekiq', '--require', File.expand_path(__FILE__), '--concurrency', '4')
  begin
    wait_until('the worker has a heartbeat') { Sidekiq::ProcessSet.new.size == 1 }
    wait_until('the job dies') { Sidekiq::DeadSet.new.size == 1 }
    check Sidekiq::DeadSet.new.first['error_message'], 'attempt 2'
    wait_until('every job has run') { Sidekiq.redis { |redis| redis.get('sum') } == '15050' }
  ensure
    Process.kill('TERM', worker)
    status = Process.wait2(worker).last
  end
  stats = Sidekiq::Stats.new
  check [status.success?, stats.processed, stats.failed, stats.processes_size], [true, 103, 2, 0]
end
