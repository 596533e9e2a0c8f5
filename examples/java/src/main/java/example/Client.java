package example;

import io.grpc.Grpc;
import io.grpc.InsecureChannelCredentials;
import io.grpc.ManagedChannel;
import java.util.Iterator;
import java.util.Map;
import java.util.concurrent.TimeUnit;
import weir.v1.DecideRequest;
import weir.v1.Decision;
import weir.v1.SettleRequest;
import weir.v1.UsageEvent;
import weir.v1.UsageUpdate;
import weir.v1.WatchUsageRequest;
import weir.v1.WeirGrpc;

/** Decides, settles and reads the usage stream. */
public final class Client {
  private static final String KEY = "java-example";

  public static void main(String[] args) throws InterruptedException {
    String address = args.length > 0 ? args[0] : "127.0.0.1:8081";
    ManagedChannel channel =
        Grpc.newChannelBuilder(address, InsecureChannelCredentials.create()).build();
    try {
      use(WeirGrpc.newBlockingStub(channel).withDeadlineAfter(30, TimeUnit.SECONDS));
    } finally {
      channel.shutdownNow().awaitTermination(1, TimeUnit.SECONDS);
    }
  }

  private static void use(WeirGrpc.WeirBlockingStub weir) {
    Iterator<UsageUpdate> updates =
        weir.watchUsage(WatchUsageRequest.newBuilder().putAttributes("api_key", KEY).build());
    updates.next(); // The first update says that watching has begun.

    Map<String, String> attributes =
        Map.of("api_key", KEY, "endpoint", "/v1/candles", "rows_requested", "500");
    Decision decision =
        weir.decide(
            DecideRequest.newBuilder().setDomain("credits").putAllAttributes(attributes).build());
    if (!decision.getAllowed()) {
      throw new IllegalStateException("refused: " + decision.getMessage());
    }
    System.out.println("reserved " + decision.getCost());

    SettleRequest report =
        SettleRequest.newBuilder()
            .setDomain("credits")
            .setReceipt(decision.getReceipt())
            .setStatus(200)
            .putMeasures("rows", 100)
            .build();
    System.out.println("settled " + weir.settle(report).getCost());

    while (updates.hasNext()) {
      for (UsageEvent event : updates.next().getEventsList()) {
        System.out.println("event " + event.getRoute() + " " + event.getCost());
        if (event.getSettlement()) {
          return;
        }
      }
    }
  }
}
